import { chmodSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { connectionString } from '../../src/config/connection-string.js';
import { resolveUpstream } from '../../src/config/upstream.js';
import { useDirectory } from '../login/front-door.js';

const home = useDirectory();
const parse = (text: string) => connectionString.parse(text, '.');

function resolve(text: string, env = {}) {
  const warnings: string[] = [];
  return { ...resolveUpstream(parse(text), { HOME: home, ...env }, (line) => warnings.push(line)), warnings };
}

test.each([
  ['postgres://', {}],
  ['postgresql://a:b@c:1/d', { user: 'a', password: 'b', host: 'c', port: '1', dbname: 'd' }],
  ['postgres://a%40x:p%2F+#?@:@[::1]/d%20b', { user: 'a@x', password: 'p/+#?@:', host: '::1', dbname: 'd b' }],
  ['postgres://a@/d?host=/run&options=-c%20x=1', { user: 'a', dbname: 'd', host: '/run', options: '-c x=1' }],
  ['postgres://%2Frun%2Fpg/d?dbname=e', { host: '/run/pg', dbname: 'e' }],
  ['postgres://h?ssl=true', { host: 'h', sslmode: 'require' }],
  ["host = h password='a \\'b' dbname=c\\ d user=''", { host: 'h', password: "a 'b", dbname: 'c d' }],
])('%s is read', (text, parameters) => {
  expect(parse(text)).toEqual(parameters);
});

test.each([
  ['mysql://h/d', 'expected a URL'],
  ["password='open", 'expected a URL'],
  ['postgres://a:1,b:2/d', 'with one host'],
  ['host=a,b', 'only one host'],
  ['postgres://h?sslcrl=x', 'unsupported parameter "sslcrl"'],
  ['postgres://h?sslmode=on', 'sslmode: invalid value "on": expected disable, allow, prefer'],
  ['postgres://h?sslmode=verify-ca', 'needs sslrootcert'],
  ['postgres://h?sslmode=require&sslrootcert=system', 'needs sslmode=verify-full'],
  ['postgres://h?sslrootcert=/nonexistent', 'cannot read /nonexistent'],
  ['postgres://h?sslrootcert=/dev/null', 'has no certificate'],
  ['postgres://h?sslnegotiation=direct', 'needs sslmode=require'],
  ['service=unknown', 'service "unknown" is not defined'],
])('%s is refused', (text, message) => {
  expect(() => resolve(text)).toThrow(message);
});

test('the string beats its service, which beats the environment', () => {
  writeFileSync(join(home, '.pg_service.conf'), '[other]\nuser=x\n\n[shop]\n# comment\nhost=s\nport=2\n[last]\nuser=y');
  const env = { PGSERVICE: 'shop', PGHOST: 'e', PGPORT: '3', PGUSER: 'ann', PGSSLMODE: 'require', PGPASSWORD: 'p' };
  expect(resolve('port=1', env)).toMatchObject({
    address: { host: 's', port: 1, sslmode: 'require' },
    user: 'ann',
    database: 'ann',
    password: 'p',
    warnings: [],
  });
});

test("the system's roots imply verify-full", () => {
  expect(resolve('host=h sslrootcert=system').address).toMatchObject({
    sslmode: 'verify-full',
    pem: { ca: undefined },
  });
});

test('what would be stricter in libpq gets a warning', () => {
  expect(resolve('host=h channel_binding=require', { PGSSLCRL: 'x' }).warnings).toEqual([
    expect.stringContaining('PGSSLCRL is not supported'),
    expect.stringContaining('channel_binding=require is treated as prefer'),
  ]);
});

test('the first matching line of .pgpass gives the password, if the file is private', () => {
  const lines = ['#*:*:*:*:comment', 'h:1:d:u:a\\:b\\\\', '\\*:*:*:*:star', 'localhost:*:*:u:socket', '*:*:*:u:any'];
  writeFileSync(join(home, '.pgpass'), lines.join('\r\n'), { mode: 0o600 });
  const strings = ['host=h port=1 dbname=d user=u', 'host=/tmp user=u', 'host=h user=u', 'host=h user=v'];
  expect(strings.map((text) => resolve(text).password)).toEqual(['a:b\\', 'socket', 'any', undefined]);
  expect(resolve('host=h user=u password=given').password).toBe('given');

  chmodSync(join(home, '.pgpass'), 0o640);
  expect(resolve('host=h user=u')).toMatchObject({ password: undefined, warnings: [expect.stringMatching('chmod')] });
});
