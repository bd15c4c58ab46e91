/** Messages from the server: reading the few that the proxy needs, and writing the ones that it answers itself. */
import { MessageReader } from './message-reader.js';
import { MessageWriter } from './message-writer.js';
import { Backend, formatAt } from './protocol.js';
import type { SqlError } from './sql-error.js';

export type Row = (Buffer | null)[];

export interface Field {
  name: string;
  table: number;
  column: number;
  type: number;
  size: number;
  modifier: number;
}

/** The fields of an ErrorResponse or NoticeResponse by their letter: `C` is the SQLSTATE and `M` the message. */
export type ErrorFields = Map<string, string>;

export function decodeRowDescription(message: Buffer): Field[] {
  const reader = new MessageReader(message);
  return reader.list(() => {
    const field = {
      name: reader.string(),
      table: reader.uint32(),
      column: reader.int16(),
      type: reader.uint32(),
      size: reader.int16(),
      modifier: reader.int32(),
    };
    reader.int16(); // The format belongs to a portal, not to the field.
    return field;
  });
}

export function decodeParameterDescription(message: Buffer): number[] {
  const reader = new MessageReader(message);
  return reader.list(() => reader.uint32());
}

export function decodeDataRow(message: Buffer): Row {
  const reader = new MessageReader(message);
  return reader.list(() => reader.value());
}

export function decodeParameterStatus(message: Buffer): [name: string, value: string] {
  const reader = new MessageReader(message);
  return [reader.string(), reader.string()];
}

export function decodeErrorFields(message: Buffer): ErrorFields {
  const reader = new MessageReader(message);
  const fields: ErrorFields = new Map();
  for (let letter = reader.byte(); letter !== 0; letter = reader.byte()) {
    fields.set(String.fromCharCode(letter), reader.string());
  }
  return fields;
}

export class BackendWriter extends MessageWriter {
  /** A message without a body, such as BindComplete. */
  empty(type: number): this {
    return this.begin(type).end();
  }

  rowDescription(fields: readonly Field[], formats: readonly number[]): this {
    this.begin(Backend.RowDescription).int16(fields.length);
    fields.forEach((field, index) => {
      this.string(field.name).int32(field.table).int16(field.column);
      this.int32(field.type).int16(field.size).int32(field.modifier).int16(formatAt(formats, index));
    });
    return this.end();
  }

  dataRow(values: readonly (Buffer | string | null)[]): this {
    this.begin(Backend.DataRow).int16(values.length);
    for (const value of values) this.value(value);
    return this.end();
  }

  commandComplete(tag: string): this {
    return this.begin(Backend.CommandComplete).string(tag).end();
  }

  errorFields(fields: ErrorFields, type: number = Backend.ErrorResponse): this {
    this.begin(type);
    for (const [letter, text] of fields) this.byte(letter.charCodeAt(0)).string(text);
    return this.byte(0).end();
  }
}

export function encodeError(error: SqlError, severity: 'WARNING' | 'ERROR' | 'FATAL' = 'ERROR'): Buffer {
  const texts = {
    S: severity,
    V: severity,
    C: error.code,
    M: error.message,
    D: error.extra.detail,
    H: error.extra.hint,
  };
  const fields: ErrorFields = new Map();
  for (const [letter, text] of Object.entries(texts)) {
    if (text !== undefined) fields.set(letter, Buffer.from(text.replaceAll('\0', '')).toString('latin1'));
  }
  return new BackendWriter().errorFields(fields, severity === 'WARNING' ? Backend.NoticeResponse : undefined).take();
}
