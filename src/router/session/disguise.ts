import { BackendWriter, decodeRowDescription, type Field } from '../../wire/backend.js';
import { Backend } from '../../wire/protocol.js';

/** How the replies of a portal or cursor that runs the proxy's SQL differ from what its client must see. */
export interface Disguise {
  fields?: readonly Field[];
  tag?: string;
  /** The client's statement returns no rows. This gets those that the proxy's does. */
  hideRow?: (message: Buffer) => void;
  /** Rewrites errors and notices. */
  report?: (message: Buffer) => Buffer;
}

/** The message as the client must see it, or `undefined` to hide it. */
export function disguised(message: Buffer, { fields, tag, hideRow, report }: Disguise): Buffer | undefined {
  switch (message[0]) {
    case Backend.RowDescription:
      if (hideRow) return new BackendWriter().empty(Backend.NoData).take();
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
