/** Messages from the client: reading them, and writing the proxy's own. */
import { MessageReader } from './message-reader.js';
import { MessageWriter } from './message-writer.js';
import { Frontend } from './protocol.js';

export interface Parse {
  name: string;
  sql: string;
  /** As declared: 0 and missing types are left to the server. */
  types: number[];
}

export interface Bind {
  portal: string;
  statement: string;
  formats: number[];
  values: (Buffer | string | null)[];
  resultFormats: number[];
}

export function decodeParse(reader: MessageReader): Parse {
  const parse = { name: reader.string(), sql: reader.string(), types: reader.list(() => reader.uint32()) };
  reader.finish();
  return parse;
}

export function decodeBind(reader: MessageReader): Bind {
  const bind = {
    portal: reader.string(),
    statement: reader.string(),
    formats: reader.list(() => reader.int16()),
    values: reader.list(() => reader.value()),
    resultFormats: reader.list(() => reader.int16()),
  };
  reader.finish();
  return bind;
}

export class FrontendWriter extends MessageWriter {
  query(sql: string): this {
    return this.begin(Frontend.Query).string(sql).end();
  }

  parse({ name, sql, types }: Parse): this {
    this.begin(Frontend.Parse).string(name).string(sql).int16(types.length);
    for (const type of types) this.int32(type);
    return this.end();
  }

  bind({ portal, statement, formats, values, resultFormats }: Bind): this {
    this.begin(Frontend.Bind).string(portal).string(statement).int16(formats.length);
    for (const format of formats) this.int16(format);
    this.int16(values.length);
    for (const value of values) this.value(value);
    this.int16(resultFormats.length);
    for (const format of resultFormats) this.int16(format);
    return this.end();
  }

  describe(target: number, name: string): this {
    return this.begin(Frontend.Describe).byte(target).string(name).end();
  }

  execute(portal: string, maxRows: number): this {
    return this.begin(Frontend.Execute).string(portal).int32(maxRows).end();
  }

  close(target: number, name: string): this {
    return this.begin(Frontend.Close).byte(target).string(name).end();
  }

  flush(): this {
    return this.begin(Frontend.Flush).end();
  }

  sync(): this {
    return this.begin(Frontend.Sync).end();
  }
}
