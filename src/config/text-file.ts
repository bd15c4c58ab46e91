import { isUtf8 } from 'node:buffer';
import { readFileSync, statSync } from 'node:fs';
import { getSystemErrorMap } from 'node:util';
import { ConfigError } from './config-error.js';

/** Reads UTF-8 or UTF-16, with or without a byte-order mark. Every kind of line end becomes `\n`. */
export function readTextFile(path: string): string {
  let bytes: Buffer;
  try {
    bytes = readFileSync(path);
  } catch (error) {
    const { errno, message } = error as NodeJS.ErrnoException;
    throw new ConfigError(`cannot read ${path}: ${getSystemErrorMap().get(errno ?? 0)?.[1] ?? message}`);
  }

  const encoding = encodingOf(bytes);
  if (encoding === 'utf-8' && !isUtf8(bytes)) {
    const lines = bytes.toString('latin1').split(/\r\n?|\n/);
    const line = lines.findIndex((text) => !isUtf8(Buffer.from(text, 'latin1'))) + 1;
    throw new ConfigError(`${path} line ${line}: the text is not UTF-8; save the file as UTF-8`);
  }
  if (encoding !== 'utf-8' && bytes.length % 2 === 1) throw new ConfigError(`${path}: the UTF-16 text is cut short`);
  const text =
    encoding === 'utf-8' ? bytes.toString() : (encoding === 'le' ? bytes : bytes.swap16()).toString('utf16le');
  if (text.includes('\0')) throw new ConfigError(`${path}: the text is neither UTF-8 nor UTF-16; save it as UTF-8`);
  return text.replace(/^\uFEFF+/, '').replace(/\r\n?/g, '\n');
}

/** Without a mark, UTF-16 shows in the zero half of the first character, which in these files is ASCII. */
function encodingOf([first, second]: Buffer): 'utf-8' | 'le' | 'be' {
  if ((first === 0xff && second === 0xfe) || second === 0) return 'le';
  return (first === 0xfe && second === 0xff) || first === 0 ? 'be' : 'utf-8';
}

/** Whether users other than its owner have any right to a file. */
export function isShared(path: string): boolean {
  return process.platform !== 'win32' && (statSync(path).mode & 0o077) !== 0;
}
