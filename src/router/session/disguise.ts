import { shapeOf, withoutValues } from '../../spoof/shape.js';
import { BackendWriter, decodeRowDescription, type Field } from '../../wire/backend.js';
import { Backend } from '../../wire/protocol.js';

/** How the replies of a portal or cursor that runs the proxy's SQL differ from what its client must see. */
export interface Disguise {
  fields?: readonly Field[];
  /** Set if the portal's own columns and formats are not the client's. */
  formats?: readonly number[];
  tag?: string;
  /** The client's statement returns no rows. This gets those that the proxy's does. */
  hideRow?: (message: Buffer) => void;
  /** Rewrites errors and notices. */
  report?: (message: Buffer) => Buffer;
}

const FETCHED_CURSOR = /^\s*fetch\b[^;"]*?(?:"((?:[^"]|"")+)"|([\w$\x80-\xff]+))[\s;]*$/i;

/** By the name of the portal or cursor. */
export class Disguises extends Map<string, Disguise> {
  /** The disguise of the cursor that a statement fetches from. A new cursor of that name must not inherit it. */
  forStatement(text: string): Disguise | undefined {
    const shape = this.size > 0 && /fetch|close|declare/i.test(text) ? shapeOf(text) : undefined;
    if (shape === undefined) return undefined;
    const sql = withoutValues(shape);
    if (/^\s*(?:close|declare)\b/i.test(sql)) {
      for (const name of this.keys()) if (name && sql.toLowerCase().includes(name.toLowerCase())) this.delete(name);
    }
    const [, quoted, bare] = (FETCHED_CURSOR.exec(sql) ?? []) as (string | undefined)[];
    const name = quoted?.replaceAll('""', '"') ?? bare?.toLowerCase();
    return name === undefined ? undefined : this.get(name);
  }
}

/** The message as the client must see it, or `undefined` to hide it. */
export function disguised(message: Buffer, { fields, formats, tag, hideRow, report }: Disguise): Buffer | undefined {
  switch (message[0]) {
    case Backend.RowDescription:
      if (hideRow) return new BackendWriter().empty(Backend.NoData).take();
      if (fields && formats) return new BackendWriter().rowDescription(fields, formats).take();
      return fields ? redescribe(message, fields) : message;
    case Backend.DataRow:
      hideRow?.(message);
      return hideRow ? undefined : message;
    case Backend.CommandComplete:
      return tag === undefined ? message : new BackendWriter().commandComplete(tag).take();
    case Backend.ErrorResponse:
    case Backend.NoticeResponse:
      return report?.(message) ?? message;
    default:
      return message;
  }
}

export function describesSameTypes(message: Buffer, fields: readonly Field[]): boolean {
  const actual = decodeRowDescription(message);
  return actual.length === fields.length && actual.every(({ type }, at) => type === fields[at].type);
}

/** Keeps the portal's formats, which end each field. */
function redescribe(message: Buffer, fields: readonly Field[]): Buffer {
  if (!describesSameTypes(message, fields)) return message;
  const formats: number[] = [];
  for (let at = 7; at < message.length;) {
    at = message.indexOf(0, at) + 19;
    formats.push(message.readInt16BE(at - 2));
  }
  return new BackendWriter().rowDescription(fields, formats).take();
}
