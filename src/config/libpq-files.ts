/** The password file and the service file, as libpq reads them. */
import { existsSync } from 'node:fs';
import { at, ConfigError } from './config-error.js';
import { toParameters, type Parameters } from './connection-string.js';
import { readTextFile } from './text-file.js';

/** The password of the first line that matches; `wanted` has the names that may stand in each of the four fields. */
export function findPassword(path: string, wanted: string[][]): string | undefined {
  for (const line of readTextFile(path).split('\n')) {
    const fields = [...`${line}:`.matchAll(/((?:\\.|[^\\:])*):/gy)].map(([, field]) => field);
    if (line.startsWith('#') || fields.length < 5) continue;
    const values = fields.map((field) => field.replace(/\\(.)/g, '$1'));
    if (wanted.every((names, index) => fields[index] === '*' || names.includes(values[index]))) return values[4];
  }
  return undefined;
}

/** The parameters of a service, from the first of `paths` that defines it. */
export function findService(name: string, paths: string[]): Parameters {
  for (const path of paths.filter(existsSync)) {
    const lines = readTextFile(path)
      .split('\n')
      .map((line) => line.trim());
    const start = lines.indexOf(`[${name}]`);
    if (start < 0) continue;

    let parameters: Parameters = {};
    for (let index = start + 1; index < lines.length && !lines[index].startsWith('['); index++) {
      if (lines[index] === '' || lines[index].startsWith('#')) continue;
      const pair = lines[index].split(/=(.*)/, 2);
      parameters = { ...at(`${path} line ${index + 1}`, () => toParameters([pair])), ...parameters };
    }
    return parameters;
  }
  throw new ConfigError(`service "${name}" is not defined in ${paths.join(' or ')}`);
}
