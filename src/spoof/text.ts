/** Conversions between ordinary strings and SQL, which is UTF-8 with one character a byte. */
import { isUtf8 } from 'node:buffer';

const NON_ASCII = /[\u0080-\uffff]/;

export function isAscii(text: string): boolean {
  return !NON_ASCII.test(text);
}

export function isValidUtf8(sql: string): boolean {
  return isAscii(sql) || isUtf8(Buffer.from(sql, 'latin1'));
}

export function toBytes(text: string): string {
  return isAscii(text) ? text : Buffer.from(text).toString('latin1');
}

export function fromBytes(sql: string): string {
  return isAscii(sql) ? sql : Buffer.from(sql, 'latin1').toString();
}

/** Quotes an ordinary string as an identifier, and leaves it an ordinary string. */
export function quoteName(name: string): string {
  return `"${name.replaceAll('"', '""')}"`;
}

/** An ordinary string as an SQL identifier. */
export function identifier(name: string): string {
  return toBytes(quoteName(name));
}

/** An ordinary string as an SQL constant, in ASCII, so that it means the same under any encoding and setting. */
export function constant(text: string | null | undefined): string {
  if (text === null || text === undefined) return 'NULL';
  const escaped = text.replace(/[^ -~]|['\\]/gu, (char) =>
    char === "'" ? "''" : `\\U${(char.codePointAt(0) || 0xfffd).toString(16).padStart(8, '0')}`,
  );
  return `${escaped.includes('\\') ? 'E' : ''}'${escaped}'`;
}
