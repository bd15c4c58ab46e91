import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pino } from 'pino';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { ConfigError, startTidbit } from '../../src/index.js';
import { useDirectory } from '../login/front-door.js';
import { connect, lastStatement, queryOnce } from '../support/client.js';
import { createDatabase, type Database } from '../support/database.js';
import { startPostgres } from '../support/postgres.js';
import { startProxy, type ProxyOptions } from '../support/proxy.js';
import { until } from '../support/until.js';

const directory = useDirectory();
let shop: Database;
let crm: Database;
beforeAll(async () => void ([shop, crm] = [await createDatabase(), await createDatabase()]));
afterAll(() => Promise.all([shop.drop(), crm.drop()]));

async function serve(options: ProxyOptions) {
  const proxy = await startProxy(options);
  onTestFinished(() => proxy.kill());
  const logged = (msg: string) => until(() => proxy.logs.find((record) => record.msg === msg));
  return { ...proxy, logged };
}

/** Indexes a new table of `rows` rows, and returns what a query on it says, with its route. */
async function accelerate(url: string, rows: number) {
  const client = await connect(url, { options: '-c tidbit.mode=force' });
  await client.query(`CREATE TABLE t AS SELECT g AS a FROM generate_series(1, ${rows}) g`);
  await client.query('CREATE INDEX bits ON t USING tidbit (a)');
  const { rowCount } = await client.query('SELECT a FROM t WHERE a > 1');
  const { route } = await lastStatement(client);
  await client.end();
  return { rowCount, route };
}

test("the client's database name chooses among the configured databases, and others pass through", async () => {
  const file = join(directory, 'tidbit.toml');
  writeFileSync(file, `[databases."kunden ä"]\nupstream = "${crm.url()}"`);
  const proxy = await serve({ upstream: shop.url(), args: ['--config', file] });
  const nameOf = async (name: string) =>
    (await queryOnce(proxy.url('postgres', name), 'SELECT current_database() AS name')).rows[0].name;
  expect(await Promise.all([shop.name, 'kunden ä', 'postgres'].map(nameOf))).toEqual([shop.name, crm.name, 'postgres']);

  expect(await accelerate(proxy.url(), 10)).toEqual({ rowCount: 9, route: 'rows' });
  expect(await accelerate(proxy.url('postgres', 'kunden ä'), 20)).toEqual({ rowCount: 19, route: 'rows' });

  const unconfigured = await connect(proxy.url('postgres', crm.name), { options: '-c tidbit.mode=force' });
  expect((await unconfigured.query('SELECT a FROM t WHERE a > 1')).rowCount).toBe(19);
  await expect(lastStatement(unconfigured)).rejects.toMatchObject({
    code: '42704',
    file: expect.stringMatching('guc'),
  });

  const replication = await connect(proxy.url('postgres', 'kunden ä'), { replication: 'database' });
  expect((await replication.query('IDENTIFY_SYSTEM')).rows[0].dbname).toBe(crm.name);
});

test('SIGTERM lets a transaction commit, closes idle connections and refuses new ones', async () => {
  const proxy = await serve({ upstream: shop.url() });
  const [busy, idle] = [await connect(proxy.url()), await connect(proxy.url())];
  const idleEnded = new Promise((resolve) => idle.once('end', resolve));
  await busy.query('BEGIN; CREATE TABLE kept AS SELECT 1 AS a');

  const exit = proxy.stop();
  await idleEnded;
  await expect(connect(proxy.url())).rejects.toMatchObject({ code: '57P03' });
  await busy.query('COMMIT');
  expect(await exit).toBe(0);
  expect((await queryOnce(shop.url(), 'TABLE kept')).rows).toEqual([{ a: '1' }]);
});

test('SIGINT cuts a transaction that outlasts shutdown-timeout', async () => {
  const proxy = await serve({ upstream: shop.url(), env: { TIDBIT_SHUTDOWN_TIMEOUT: '10ms' } });
  await (await connect(proxy.url())).query('BEGIN');
  process.kill(proxy.pid, 'SIGINT');
  expect(await proxy.exited).toBe(0);
  expect(await proxy.logged('cutting busy connections')).toMatchObject({ connections: 1 });
});

test('SIGHUP reloads the auth file, and keeps the old one if the new one is wrong', async () => {
  const users = join(directory, 'users');
  writeFileSync(users, '"postgres" "old"', { mode: 0o600 });
  const proxy = await serve({ upstream: shop.url(), args: ['--auth-file', users] });
  const logIn = (password: string) => queryOnce(proxy.url().replace('@', `:${password}@`), 'SELECT');

  writeFileSync(users, '"postgres" "new"');
  process.kill(proxy.pid, 'SIGHUP');
  await proxy.logged('reloaded');
  await expect(logIn('old')).rejects.toMatchObject({ code: '28P01' });

  writeFileSync(users, 'postgres newer');
  process.kill(proxy.pid, 'SIGHUP');
  expect((await proxy.logged('could not reload')).reason).toContain('users line 1');
  expect((await logIn('new')).rowCount).toBe(1);
});

test('a server that is down at the start is served when it comes up', async () => {
  const postgres = await startPostgres();
  onTestFinished(() => postgres.destroy());
  await postgres.stop();
  const proxy = await serve({ upstream: postgres.url() });
  await expect(connect(proxy.url())).rejects.toMatchObject({ code: '08001' });

  await postgres.start();
  await proxy.logged('database reached');
  expect(await accelerate(proxy.url(), 10)).toEqual({ rowCount: 9, route: 'rows' });
});

test('a program can start and stop the proxy', async () => {
  await expect(startTidbit({ maxMemory: 'lots' })).rejects.toThrow(ConfigError);
  const databases = { alias: { upstream: shop.url() } };
  const tidbit = await startTidbit({ databases, listen: '127.0.0.1:0', workers: 1, logger: pino({ enabled: false }) });
  onTestFinished(() => tidbit.close());
  const url = (name: string) => `postgres://postgres@127.0.0.1:${tidbit.port}/${name}`;

  expect((await queryOnce(url('alias'), 'SELECT current_database() AS name')).rows).toEqual([{ name: shop.name }]);
  await expect(connect(url('postgres'))).rejects.toMatchObject({ code: '3D000' });
  await tidbit.close();
  await expect(connect(url('alias'))).rejects.toMatchObject({ code: 'ECONNREFUSED' });
});
