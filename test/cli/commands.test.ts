import { execFile } from 'node:child_process';
import { chmodSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { plainLine } from '../../src/server/logger.js';
import { fakeServer, useDirectory } from '../login/front-door.js';
import { freePort } from '../support/child.js';
import { connect } from '../support/client.js';
import { createDatabase } from '../support/database.js';
import { CLI, startProxy } from '../support/proxy.js';

const directory = useDirectory();

function tidbit(...args: string[]): Promise<{ code: unknown; out: string; err: string }> {
  return new Promise((resolve) =>
    execFile(process.execPath, [CLI, ...args], { env: { HOME: directory }, timeout: 30_000 }, (error, out, err) =>
      resolve({ code: error ? error.code : 0, out, err }),
    ),
  );
}

test('--version and --help', async () => {
  const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'));
  expect((await tidbit('--version')).out).toBe(`${version}\n`);
  expect((await tidbit('serve', '--help')).out).toMatch(/--refresh-interval <time>.*default:\s+50ms/s);
});

test('config prints settings with their origins, and no password', async () => {
  const [file, users] = [join(directory, 'tidbit.toml'), join(directory, 'users')];
  writeFileSync(file, 'upstream = "postgres://ann:hunter2@db/shop"\nauth-file = "users"');
  writeFileSync(users, '"bo" "hunter2"', { mode: 0o600 });
  const { out, ...rest } = await tidbit('config', '-c', file, '--listen', '1', '--listen', '[::1]:2');
  expect(rest).toEqual({ code: 0, err: '' });
  expect(out).toMatch(/^upstream +host=db dbname=shop user=ann password=\*\*\* +\S+tidbit.toml line 1$/m);
  expect(out).toMatch(/^listen +127.0.0.1:1,\[::1\]:2 +--listen$/m);
  expect(out).toMatch(/^bo +password$/m);
  expect(out).not.toContain('hunter2');

  writeFileSync(users, '');
  chmodSync(users, 0o644);
  expect((await tidbit('config', '-c', file)).err).toMatch(/lists no users\n.*others may read it/);
});

test('serve ends with one line if it cannot start', async () => {
  const database = await createDatabase();
  onTestFinished(() => database.drop());
  const taken = String(await fakeServer(() => {}));
  for (const [args, message] of [
    [['--workers', 'many'], /^tidbit: --workers: invalid value "many".*\n$/],
    [['--upstream', database.url('nobody')], /^tidbit: cannot log in to nobody@.*role "nobody" does not exist\n$/],
    [['--upstream', database.url(), '--listen', taken], /^tidbit: --listen: .*address already in use.*\n$/],
  ] as const) {
    expect(await tidbit('serve', ...args)).toMatchObject({ code: 1, err: expect.stringMatching(message) });
  }
});

test('status lists the indexes of a running proxy, and uninstall removes them', async () => {
  const database = await createDatabase();
  onTestFinished(() => database.drop());
  const proxy = await startProxy({ upstream: database.url() });
  onTestFinished(() => proxy.kill());
  const flags = ['--upstream', database.url(), '--listen', String(proxy.port)];
  expect((await tidbit('status', ...flags)).out).toContain('No indexes');

  const client = await connect(proxy.url());
  await client.query('CREATE TABLE t AS SELECT g AS a FROM generate_series(1, 1234) g');
  await client.query('CREATE INDEX bits ON t USING tidbit (a)');
  expect((await tidbit('status', ...flags)).out).toMatch(/^database +name .*\ntest_\w+ +bits +\S*t +a +ready +1,234 /);
  expect(JSON.parse((await tidbit('status', '--json', ...flags)).out)).toMatchObject([{ name: 'bits' }]);
  await proxy.stop();

  expect(await tidbit('uninstall', ...flags)).toEqual({ code: 0, out: expect.stringContaining('removed'), err: '' });
  const direct = await database.connect();
  const { rows } = await direct.query("SELECT to_regnamespace('tidbit') AS schema, count(*) FROM t");
  expect(rows).toEqual([{ schema: null, count: '1234' }]);
  expect((await tidbit('uninstall', ...flags)).out).toContain('is not installed in');
});

test('status names a proxy that is not running', async () => {
  const port = await freePort();
  expect(await tidbit('status', '--upstream', 'user=ann', '--listen', String(port))).toMatchObject({
    code: 1,
    err: expect.stringContaining(`ECONNREFUSED 127.0.0.1:${port}`),
  });
});

test("a terminal's log line shows control characters as text", () => {
  const line = plainLine(JSON.stringify({ time: 0, level: 40, msg: 'refused', user: '\x1b[2J', reason: 'a\nb', n: 1 }));
  expect(line).toMatch(/^\d\d:\d\d:00 WARN {2}refused user=\\x1b\[2J reason="a\\nb" n=1\n$/);
});
