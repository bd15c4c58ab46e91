import type { Worker } from 'node:worker_threads';
import { describe, expect, test } from 'vitest';
import { until } from '../support/until.js';
import { createIndex, guard, oidOf, useRig } from './rig.js';

const rig = useRig();

const MARKS = 'SELECT count(*) FROM tidbit.mark';
const PROXIES = 'SELECT count(DISTINCT proxy) FROM tidbit.generation';

describe('several proxies', () => {
  test('share definitions and marks, and each prunes only what neither needs', async () => {
    await rig.standard();
    const slow = await rig.openHost({ refreshMs: 3_600_000 });
    const oid = await oidOf(rig.client, 't');
    await slow.agent.settle([oid]);
    const lease = slow.agent.lease(oid)!;
    const first = await rig.lease();
    await rig.sql('DELETE FROM t WHERE id <= 5');
    await rig.current();
    first.release();
    await until(async () => (await guard(rig.client, first)) === 'TB001');
    await rig.sql('SELECT tidbit.prune_marks(100)');
    expect(await slow.compare(rig.client, 't', lease)).toBe(5);

    await slow.close();
    expect(await rig.value(PROXIES)).toBe('1');
    await until(async () => (await rig.value(MARKS)) === '0');
  });

  test('one that has stalled loses its generations, and rebuilds when it wakes', async () => {
    await rig.standard();
    const stalled = await rig.openHost({ refreshMs: 3_600_000 });
    const oid = await oidOf(rig.client, 't');
    await stalled.agent.settle([oid]);
    const lease = stalled.agent.lease(oid)!;
    await rig.sql(`UPDATE tidbit.proxy SET expires = now()
      WHERE id = (SELECT proxy FROM tidbit.generation WHERE id = '${lease.id}');
      SELECT tidbit.prune_generations(NULL, 0, '{}')`);
    await rig.sql('DELETE FROM t WHERE a = 1');
    await until(async () => (await guard(rig.client, lease)) === 'TB001');

    await stalled.agent.settle([oid]);
    await stalled.current(rig.client);
    expect([rig.host.loads, stalled.loads]).toEqual([1, 2]);
  });

  test('a generation cannot be published once a pruner has taken its anchor', async () => {
    await rig.standard();
    const { id, table } = await rig.lease();
    const publish = `SELECT tidbit.publish(gen_random_uuid(), 0, '${id}', '{${table.oid}}', NULL, 0)`;
    await rig.sql(`BEGIN ISOLATION LEVEL REPEATABLE READ; ${publish}`);
    const prune = `SELECT tidbit.prune_generations(proxy, serial, '{}') FROM tidbit.generation WHERE id = '${id}'`;
    await rig.admin.query(prune);
    expect(await guard(rig.admin, { id })).toEqual([]);

    await rig.sql('ROLLBACK; BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1');
    await rig.admin.query(prune);
    await expect(rig.sql(publish)).rejects.toMatchObject({ code: '40001' });
    await rig.sql('ROLLBACK');
    await rig.current();
  });

  test('each holds only the tables that it is told to', async () => {
    await rig.standard();
    await rig.sql('CREATE TABLE u (a int)');
    await rig.index('ux', 'u', ['a']);
    const partial = await rig.openHost({ tables: [`${rig.schema}.u`] });
    await partial.current(rig.client, 'u');
    expect(partial.status('ix')).toMatchObject({ state: 'stale', detail: 'this proxy does not hold the table' });
  });
});

test('past their limit marks are left out, no write fails, and no generation passes until all is well', async () => {
  await rig.standard();
  const asleep = await rig.openHost({ refreshMs: 3_600_000 });
  const oid = await oidOf(rig.client, 't');
  await asleep.agent.settle([oid]);
  const lease = asleep.agent.lease(oid)!;
  await rig.sql(`SELECT tidbit.limit_marks('64kB')`);
  rig.defer(() => rig.sql(`SELECT tidbit.limit_marks('1GB')`));

  const [loader, straggler] = [await rig.connect(), await rig.connect()];
  await loader.query(`CREATE SEQUENCE own START 7; SELECT nextval('own')`);
  await loader.query('BEGIN ISOLATION LEVEL SERIALIZABLE; INSERT INTO t SELECT generate_series(1000, 9000), 1');
  expect((await loader.query('SELECT lastval()')).rows).toEqual([{ lastval: '7' }]);
  expect(Number((await loader.query(MARKS)).rows[0].count)).toBeLessThan(5000);
  await straggler.query('BEGIN; DELETE FROM t WHERE id = 1');
  await loader.query('COMMIT');
  expect(await guard(rig.client, lease, 't', 1e6)).toBe('TB001');

  await until(async () => (await rig.value('SELECT last_value FROM tidbit.room')) === '65536');
  expect(await rig.value(`SELECT pg_relation_size('tidbit.mark')`)).toBe('0');
  await rig.host.reaches('ix', 'stale', 'overflowed');
  await straggler.query('COMMIT');
  await rig.sql('DELETE FROM t WHERE id = 2');
  await rig.current();
});

describe('memory', () => {
  test('a build that would not fit is refused with the figures, and tried again', async () => {
    await rig.sql('CREATE TABLE t AS SELECT md5(i::text) AS s FROM generate_series(1, 20000) i; ANALYZE t');
    await createIndex(rig.client, 'ix', 't', ['s']);
    const small = await rig.openHost({ maxBytes: 200 * 1024 });
    const { detail } = await small.reaches('ix', 'failed');
    expect(detail).toMatch(/needs about \d+(\.\d)? kB, and 0 bytes of 200 kB are in use/);
    await rig.sql('TRUNCATE t');
    await small.reaches('ix', 'ready');
  });

  test('an index that outgrows the limit fails, after a warning, and frees what it had', async () => {
    await rig.sql('CREATE TABLE t AS SELECT md5(i::text) AS s FROM generate_series(1, 3000) i');
    await rig.index('ix', 't', ['s']);
    const small = await rig.openHost({ maxBytes: Math.round(rig.host.status('ix')!.bytes * 1.15) });
    await small.reaches('ix', 'ready');
    expect(small.logs).toContainEqual(expect.objectContaining({ msg: 'index memory is nearly full' }));

    await rig.sql(`SELECT tidbit.reindex(NULL, 'ix')`);
    await until(() => small.loads === 2);
    await rig.sql('INSERT INTO t SELECT md5(s) FROM t');
    await small.reaches('ix', 'failed', 'out of index memory');
    await until(() => small.host.usedBytes === 0);
  });
});

test('cut connections are made again, and the index carries on', async () => {
  await rig.standard();
  await rig.admin.query(`SELECT pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE datname = current_database() AND application_name = 'tidbit agent'`);
  await rig.sql('UPDATE t SET a = 1');
  await rig.current();
  expect(rig.host.loads).toBe(1);
});

test('a thread that dies is replaced, once no query can be reading its memory', async () => {
  await rig.standard();
  const victim = await rig.openHost();
  const oid = await oidOf(rig.client, 't');
  await victim.agent.settle([oid]);
  const lease = victim.agent.lease(oid)!;
  await (victim.host as unknown as { thread: Worker }).thread.terminate();
  await victim.reaches('ix', 'stale', 'stopped');
  expect(victim.agent.lease(oid)).toBeUndefined();
  await rig.sql('UPDATE t SET a = 1 WHERE id < 100');
  await victim.agent.settle([oid]);
  expect(await victim.compare(rig.client, 't', lease)).toBe(198);

  lease.release();
  await victim.current(rig.client);
  await until(async () => (await guard(rig.client, lease)) === 'TB001');
});
