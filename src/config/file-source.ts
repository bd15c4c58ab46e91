import { dirname } from 'node:path';
import { parse, TomlError } from 'smol-toml';
import { ConfigError } from './config-error.js';
import { objectSource, type Source } from './source.js';
import { readTextFile } from './text-file.js';

const FORMAT_VERSION = 1;

/** Reads the TOML file. */
export function fileSource(path: string): Source {
  const text = readTextFile(path);
  const placeOf = (keys: string[]): string => `${path} line ${lineOf(text, keys)}: ${keys.join('.')}`;
  const { version = FORMAT_VERSION, ...values } = parseToml(path, text);
  if (Number(version) !== FORMAT_VERSION) {
    throw new ConfigError(`${placeOf(['version'])}: this Tidbit reads version ${FORMAT_VERSION} only`);
  }
  return objectSource(values, placeOf, dirname(path));
}

function parseToml(path: string, text: string): Record<string, unknown> {
  try {
    return parse(text);
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    // The rest of the message quotes the lines around, which may hold a password.
    const reason = error.message.split('\n')[0].replace('Invalid TOML document: ', '');
    throw new ConfigError(`${path} line ${error.line}: ${reason}${hintFor(text.split('\n')[error.line - 1] ?? '')}`);
  }
}

function hintFor(line: string): string {
  if (/[“”‘’„]/.test(line)) return '; replace the typographic quotes with "';
  if (/[^\S \t]|\u200B/.test(line)) return '; the line has a no-break space or another invisible character';
  return /=\s*(?!true|false|[\d.]+\s*(#|$))[^\s"'[{]/.test(line) ? '; put the value in double quotes' : '';
}

/** The parser keeps no positions, so this finds the shortest beginning of the file that has the key. */
function lineOf(text: string, keys: string[]): number {
  const lines = text.split('\n');
  let start = 1;
  for (let count = 1; count <= lines.length; count++) {
    let value: unknown;
    try {
      value = parse(lines.slice(0, count).join('\n'));
    } catch {
      continue; // A value goes on in the next line.
    }
    for (const key of keys) value = (value as Record<string, unknown> | undefined)?.[key];
    if (value !== undefined) break;
    start = count + 1;
  }
  return start;
}
