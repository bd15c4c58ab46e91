import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { loadConfig } from '../../src/config/config.js';
import { keyOf, SETTING_NAMES, settingOf } from '../../src/config/settings.js';
import { objectSource } from '../../src/config/source.js';
import { describeUpstream } from '../../src/config/upstream.js';
import { useDirectory } from '../login/front-door.js';

const directory = useDirectory();
const path = join(directory, 'tidbit.toml');

function load({ flags = {}, env = {}, file = '' as string | Buffer }) {
  writeFileSync(path, file);
  const source = objectSource(flags, ([name]) => `--${keyOf(name)}`);
  return loadConfig(source, undefined, { HOME: directory, PGUSER: 'ann', TIDBIT_CONFIG: path, ...env });
}

test('a flag beats a variable, which beats the file, which beats the default', () => {
  const { settings, places } = load({
    flags: { workers: '3' },
    env: { TIDBIT_WORKERS: '4', TIDBIT_MAX_MEMORY: '2GB', TIDBIT_LOG_LEVEL: '', TIDBIT_PORT: 'tcp://10.0.0.1:1' },
    file: 'version = "1"\nworkers = 5\nmax-memory = "1GB"\nlog_level = "warn"',
  });
  expect(settings).toMatchObject({ workers: 3, maxMemory: 2 ** 31, logLevel: 'warn', refreshInterval: 50 });
  expect(settings.listen).toEqual([{ host: '127.0.0.1', port: 6543 }]);
  expect(places).toEqual({
    workers: '--workers',
    maxMemory: 'TIDBIT_MAX_MEMORY',
    logLevel: `${path} line 4: log_level`,
  });
});

test('paths in the file start at the file', () => {
  expect(load({ file: 'data-dir = "data"' }).settings.dataDir).toBe(join(directory, 'data'));
  expect(load({ flags: { dataDir: 'data' } }).settings.dataDir).toBe(join(process.cwd(), 'data'));
});

test.each([
  ['maxMemory', '1.5 GiB', 1.5 * 2 ** 30],
  ['maxMemory', '512mb', 2 ** 29],
  ['loginTimeout', '2min', 120_000],
  ['shutdownTimeout', '0', 0],
  ['verifyFraction', '1e-3', 0.001],
  ['socketMode', '0660', 0o660],
  ['queryLog', 'Shapes', 'shapes'],
  ['tables', 'orders, app."a,b"', ['orders', 'app."a,b"']],
  ['listen', '7000', [{ host: '127.0.0.1', port: 7000 }]],
  ['listen', '[::1]:7000', [{ host: '::1', port: 7000 }]],
  ['listen', ['/run', '/run/:7'], [{ path: '/run/.s.PGSQL.6543' }, { path: '/run/.s.PGSQL.7' }]],
])('%s reads %j, and what it prints reads the same', (name, text, value) => {
  const read = (given) => load({ flags: { [name]: given } }).settings[name];
  expect(read(text)).toEqual(value);
  expect(read(settingOf(name).type.format(value))).toEqual(value);
});

test.each([
  [{ flags: { maxMemory: '512' } }, '--max-memory: invalid value "512": expected a number with a unit (B, kB,'],
  [{ flags: { maxMessageSize: '2GB' } }, '--max-message-size: invalid value "2GB": expected 1kB to 1GB'],
  [{ flags: { listen: 'localhost' } }, '--listen: invalid value "localhost": expected HOST:PORT'],
  [{ flags: { listen: '70000' } }, '--listen: invalid value "70000"'],
  [{ flags: { upstream: '' } }, '--upstream: the value is empty'],
  [{ flags: { tlsCert: 'a.crt' } }, '--tls-cert: needs tls-key'],
  [{ flags: { tables: '"a' } }, 'expected a closing quote'],
  [{ env: { TIDBIT_VERIFY_FRACTION: '1.5' } }, 'TIDBIT_VERIFY_FRACTION: invalid value "1.5"'],
  [{ env: { TIDBIT_REQUIRE_TLS: 'maybe' } }, 'TIDBIT_REQUIRE_TLS: invalid value "maybe": expected true or false'],
  [{ env: { PGPORT: 'x' } }, 'upstream: PGPORT: invalid value "x"'],
  [{ env: { TIDBIT_CONFIG: '/nonexistent' } }, 'cannot read /nonexistent: no such file or directory'],
  [{ file: '# workers\n\nworkers = 0' }, 'toml line 3: workers: invalid value "0": expected a whole number from 1'],
  [{ file: 'workers = [2]' }, 'line 1: workers: expected a single value'],
  [{ file: 'socket-mode = 0o700' }, 'expected an octal mode such as "0770"'],
  [{ file: '\nlisten = [\n  "1",\n  "x",\n]' }, 'line 2: listen: invalid value "x"'],
  [{ file: 'max-memmory = "1GB"' }, 'line 1: max-memmory: unknown setting; did you mean "max-memory"?'],
  [{ file: 'log-level = "info"\nlog_level = "warn"' }, 'line 2: log_level: already set at'],
  [{ file: 'version = 2' }, 'line 1: version: this Tidbit reads version 1 only'],
  [{ file: 'max-memory = 1GB' }, 'put the value in double quotes'],
  [{ file: 'log-level = “warn”' }, 'replace the typographic quotes'],
  [{ file: Buffer.from('\n# café', 'latin1') }, 'line 2: the text is not UTF-8'],
  [{ file: '[databases.a]\ntables = ["t"]' }, 'line 1: databases.a: upstream is missing'],
  [{ file: '[databases]\na = "postgres://h"' }, 'line 2: databases.a: expected a table'],
  [{ file: '[databases.a]\nupstream = "host=h"\nworkers = 2' }, 'line 3: databases.a.workers: this setting belongs'],
  [{ file: 'tables = ["t"]\n[databases.a]\nupstream = "host=h"' }, 'line 1: tables: this belongs in a [databases'],
])('%j is refused with its place', (input, message) => {
  expect(() => load(input)).toThrow(message);
});

test.each([
  'upstream = "postgres://ann:hunter2@db/shop',
  'upstream = "postgres://ann:hunter2/x@db/shop"',
  'upstream = "postgres://ann:hunter2%@db/shop"',
  'upstream = "ann:hunter2@db/shop"',
  'upstream = "password=a hunter2"',
  'upstream = ["postgres://ann:hunter2@db/shop"]',
])('the error for %s keeps the password to itself', (file) => {
  expect(() => load({ file })).toThrow(/^(?!.*hunter2).*line 1/s);
});

const text = '# Café\nupstream = "postgres://db/café"\n';
test.each([
  ['a byte-order mark and CRLF', Buffer.from(`\uFEFF${text.replaceAll('\n', '\r\n')}`)],
  ['CR', Buffer.from(text.replaceAll('\n', '\r'))],
  ['UTF-16', Buffer.from(`\uFEFF${text}`, 'utf16le')],
  ['big-endian UTF-16', Buffer.from(`\uFEFF${text}`, 'utf16le').swap16()],
  ['UTF-16 without a mark', Buffer.from(text, 'utf16le')],
])('a file with %s is read', (_name, file) => {
  expect(load({ file }).databases[0].name).toBe('café');
});

describe('databases', () => {
  const named = `
    [databases.reports]
    upstream = "postgres://owner@standby/shop"
    primary = "host=primary"
    tables = ["orders", "app.items"]
    [databases.crm]
    upstream = "postgres://other:5433"`;
  const summary = ({ name, upstream, primary, tables }) =>
    [name, describeUpstream(upstream), describeUpstream(primary), tables?.join('+') ?? 'all'].join(' ');

  test('are named by the file, and take what is missing from their name and their upstream', () => {
    const config = load({ file: named });
    expect(config.databases.map(summary)).toEqual([
      'reports owner@standby:5432/shop owner@primary:5432/shop orders+app.items',
      'crm ann@other:5433/crm ann@other:5433/crm all',
    ]);
    expect(config.fallback).toBeUndefined();
  });

  test("include the upstream's, whose server takes all other names", () => {
    const config = load({ flags: { upstream: 'postgres://db/shop', tables: 't' }, file: named });
    expect(summary(config.databases[0])).toBe('shop ann@db:5432/shop ann@db:5432/shop t');
    expect(config.databases).toHaveLength(3);
    expect(config.fallback?.address.host).toBe('db');
  });
});

test('the manual has a heading for each setting, and its example is valid', () => {
  const manual = readFileSync(new URL('../../docs/configuration.md', import.meta.url), 'utf8');
  const headings = [...manual.matchAll(/^### (\S+)$/gm)].map(([, key]) => key);
  expect(headings.sort()).toEqual(SETTING_NAMES.map(keyOf).sort());
  const config = load({ file: /```toml\n(.*?)```/s.exec(manual)![1] });
  expect(config.databases.map(({ name }) => name)).toEqual(['shop', 'reports']);
});
