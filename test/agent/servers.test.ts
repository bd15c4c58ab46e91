import { expect, onTestFinished, test } from 'vitest';
import { connect, queryOnce } from '../support/client.js';
import { startPostgres, type PostgresOptions } from '../support/postgres.js';
import { until } from '../support/until.js';
import { createIndex, guard, Host, oidOf } from './rig.js';

async function start(options?: PostgresOptions) {
  const server = await startPostgres(options);
  onTestFinished(() => server.destroy());
  return server;
}

test('the guard holds on a standby, and the index outlasts a restart but not the loss of its generation', async () => {
  const primary = await start();
  const host = await Host.open(primary.url());
  onTestFinished(() => host.close());
  let client = await connect(primary.url());
  await client.query('CREATE TABLE t AS SELECT i % 5 AS a FROM generate_series(1, 100) i');
  await createIndex(client, 'ix', 't', ['a']);
  await host.current(client);
  const oid = await oidOf(client, 't');

  await primary.stop();
  await host.reaches('ix', 'stale', 'cannot reach the database');
  const standby = await start({
    copyOf: primary,
    files: { 'standby.signal': '' },
    settings: {
      primary_conninfo: `host=127.0.0.1 port=${primary.port} user=postgres`,
      wal_retrieve_retry_interval: 50,
    },
  });
  await primary.start();
  client = await connect(primary.url());
  const reader = await connect(standby.url());
  const sees = async ({ id }: { id: string }) =>
    (await reader.query('SELECT tidbit.sees($1)', [id])).rows[0].sees === 't';

  const old = host.agent.lease(oid)!;
  const slow = await connect(primary.url());
  await slow.query('BEGIN; DELETE FROM t WHERE a = 0');
  await client.query('UPDATE t SET a = 7 WHERE a = 1');
  await host.current(client);
  const during = host.agent.lease(oid)!;
  await until(() => sees(during));
  expect([await host.compare(reader, 't', old), await host.compare(reader, 't', during)]).toEqual([40, 0]);
  await slow.query('COMMIT');
  await until(async () => (await host.compare(reader, 't', during)) === 20);
  expect(host.loads).toBe(1);

  await reader.query('SELECT pg_wal_replay_pause()');
  await until(async () => (await reader.query(`SELECT 1 WHERE pg_get_wal_replay_pause_state() = 'paused'`)).rowCount);
  await client.query('DELETE FROM t WHERE a = 2');
  await host.current(client);
  const ahead = host.agent.lease(oid)!;
  expect([await sees(ahead), await guard(reader, ahead)]).toEqual([false, 'TB001']);

  // As after a restore to an earlier state.
  await queryOnce(primary.url(), 'DELETE FROM t WHERE a = 3; DELETE FROM tidbit.generation; DELETE FROM tidbit.mark');
  await host.current(client);
  expect(host.loads).toBe(2);
});
