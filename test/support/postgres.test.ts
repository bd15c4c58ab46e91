import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { queryOnce } from './client.js';
import { createDatabase, serverVersion } from './database.js';
import { startPostgres } from './postgres.js';
import { until } from './until.js';

test('a scratch database is UTF8, with ICU collations, on the chosen version', async () => {
  const database = await createDatabase();
  onTestFinished(() => database.drop());
  const client = await database.connect(await database.createRole());
  const { rows } = await client.query(`
    SELECT current_setting('server_encoding') AS encoding, 'a' < 'B' COLLATE "en-x-icu" AS icu,
           current_setting('server_version_num')::int / 10000 AS version`);
  expect(rows).toEqual([{ encoding: 'UTF8', icu: 't', version: String(serverVersion()) }]);
});

test('a server takes settings and pg_hba lines, recovers from a crash, and leaves nothing behind', async () => {
  const server = await startPostgres({ settings: { work_mem: '7MB' }, hba: ['host template1 all all reject'] });
  onTestFinished(() => server.destroy());
  await expect(queryOnce(server.url('template1'), 'SELECT')).rejects.toThrow('rejects connection');
  await queryOnce(server.url(), `CREATE TABLE kept AS SELECT current_setting('work_mem') AS value`);

  await server.crash();
  await server.start();
  expect(server.log()).toContain('automatic recovery');
  expect((await queryOnce(server.url(), 'TABLE kept')).rows).toEqual([{ value: '7MB' }]);

  await server.destroy();
  expect(existsSync(server.directory)).toBe(false);
});

test('a server goes when its owner is interrupted', async () => {
  const script = `
    const { startPostgres } = await import(${JSON.stringify(new URL('postgres.ts', import.meta.url))});
    const server = await startPostgres();
    console.log(JSON.stringify({ url: server.url(), directory: server.directory }));`;
  const owner = spawn(process.execPath, ['--import=tsx', '--input-type=module', '-e', script]);
  const { url, directory } = JSON.parse((await once(owner.stdout, 'data'))[0]);
  expect(existsSync(directory)).toBe(true);

  owner.kill('SIGINT');
  await until(() => !existsSync(directory));
  await expect(queryOnce(url, 'SELECT')).rejects.toThrow();
});
