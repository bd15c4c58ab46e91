import { expect, test } from 'vitest';
import { serverVersion } from '../support/database.js';
import { until } from '../support/until.js';
import { guard, oidOf, useRig } from './rig.js';

const rig = useRig();

test('a disabled table has no generation until a REINDEX', async () => {
  await rig.standard();
  const oid = await oidOf(rig.client, 't');
  rig.agent.disable(oid, 'it gave a wrong answer');
  expect(rig.agent.lease(oid)).toBeUndefined();
  await rig.sql('UPDATE t SET a = 1');
  await rig.index('another', 't', ['other']);
  await rig.host.reaches('ix', 'failed', 'it gave a wrong answer');
  expect(rig.agent.lease(oid)).toBeUndefined();

  await rig.sql(`UPDATE tidbit.definition SET build = gen_random_uuid() WHERE name = 'ix'`);
  await rig.current();
  expect(rig.host.loads).toBe(2);
});

test('columns without NULLs are those of valid constraints, and the guard covers them', async () => {
  await rig.sql(`CREATE TABLE t (id int NOT NULL, a int, b int) PARTITION BY LIST (id);
    CREATE TABLE t1 PARTITION OF t (a NOT NULL) DEFAULT; INSERT INTO t VALUES (1, 1, NULL)`);
  if (serverVersion() >= 18) await rig.sql('ALTER TABLE t ADD NOT NULL b NOT VALID');
  await rig.index('ix', 't', ['a']);
  const lease = await rig.lease();
  expect(lease.table.notNullColumns).toEqual(['id']);
  await rig.sql('ALTER TABLE t ALTER id DROP NOT NULL');
  expect(await guard(rig.client, lease)).toBe('TB001');
  await until(() => rig.agent.table(lease.table.oid)?.notNullColumns.length === 0);
});

test('lag grows while the agent cannot look, though nothing is pending', async () => {
  await rig.standard();
  const oid = await oidOf(rig.client, 't');
  await rig.sql('BEGIN; LOCK tidbit.generation');
  await until(() => rig.agent.lagMs(oid) > 400);
  expect(rig.host.status('ix')).toMatchObject({ state: 'ready', pending: 0 });
  await rig.sql('COMMIT');
  await until(() => rig.agent.lagMs(oid) < 400);
});
