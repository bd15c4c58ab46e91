import { describe, expect, test } from 'vitest';
import { until } from '../support/until.js';
import { createIndex, guard, oidOf, useRig } from './rig.js';

const rig = useRig();

async function settle(table = 't'): Promise<void> {
  await rig.agent.settle([await oidOf(rig.client, table)]);
}

describe('a plain table', () => {
  test('is loaded again after whatever moves or hides rows', async () => {
    await rig.standard();
    for (const [i, change] of [
      'VACUUM FULL t',
      'TRUNCATE t; INSERT INTO t SELECT i, i FROM generate_series(1, 9) i',
      'ALTER TABLE t ALTER a TYPE bigint USING a * 2',
      'ALTER TABLE t DISABLE TRIGGER USER; UPDATE t SET a = 1; ALTER TABLE t ENABLE TRIGGER USER',
    ].entries()) {
      await rig.sql(change);
      await settle();
      await rig.current();
      expect(rig.host.loads, change).toBe(i + 2);
    }
  });

  test('only gets a new stamp after other changes', async () => {
    await rig.standard();
    await rig.sql(`ALTER TABLE t RENAME a TO x; ALTER TABLE t RENAME other TO a; ALTER TABLE t ADD extra int;
      GRANT SELECT ON t TO PUBLIC; ALTER TABLE t RENAME TO u; UPDATE u SET x = 1 WHERE id < 9`);
    await rig.current('u');
    await rig.sql(`BEGIN; ALTER TABLE u DROP x; ROLLBACK`);
    await rig.current('u');
    await rig.sql(`ALTER SCHEMA ${rig.schema} RENAME TO "new schema"; CREATE SCHEMA ${rig.schema};
      CREATE TABLE u (x int, s text); DELETE FROM "new schema".u WHERE id = 1; INSERT INTO "new schema".u VALUES (0, 0)`);
    rig.defer(() => rig.sql('DROP SCHEMA "new schema" CASCADE'));
    await rig.current('"new schema".u');

    const columnNames = ['id', 'x', 's', 'a', 'extra'];
    expect((await rig.lease('"new schema".u')).table).toMatchObject({ schema: 'new schema', name: 'u', columnNames });
    expect(rig.host.status('ix')).toMatchObject({ schema: 'new schema', table: 'u', columns: ['x', 's'] });
    expect(rig.host.loads).toBe(1);
  });

  test('takes no stamp while a change to its catalog rows is open', async () => {
    await rig.standard();
    const [changer, reader] = [await rig.connect(), await rig.connect()];
    await changer.query('BEGIN; GRANT SELECT ON t TO PUBLIC');
    await rig.host.reaches('ix', 'stale', 'waiting for a transaction');
    await reader.query('BEGIN ISOLATION LEVEL REPEATABLE READ');
    const stamp = `SELECT tidbit.settled_stamp('t'::regclass, NULL) AS stamp`;
    expect((await reader.query(stamp)).rows).toEqual([{ stamp: null }]);
    await changer.query('COMMIT');
    expect((await reader.query(stamp)).rows).toEqual([{ stamp: null }]);
    await rig.current();
    expect(rig.host.loads).toBe(1);
  });

  test('loses dropped columns one by one, and then its index and trigger', async () => {
    await rig.standard();
    await rig.sql('ALTER TABLE t DROP a; ALTER TABLE t ADD a int; INSERT INTO t (id, s) VALUES (0, 0)');
    await rig.current();
    await until(() => rig.host.status('ix')!.columns.join() === 's');
    await rig.sql('ALTER TABLE t DROP s');
    await settle();
    expect(rig.agent.indexes).toEqual([]);
    expect(await rig.sql(`SELECT 1 FROM pg_trigger WHERE tgrelid = 't'::regclass`)).toEqual([]);
  });

  test('takes its definitions with it when it is dropped', async () => {
    await rig.standard();
    await rig.sql('DROP TABLE t');
    await until(() => rig.agent.indexes.length === 0 && rig.host.host.usedBytes === 0);
    expect(await rig.sql('TABLE tidbit.definition')).toEqual([]);
  });

  test.each([
    ['ALTER TABLE t ENABLE ROW LEVEL SECURITY', 'row-level security', 'ALTER TABLE t DISABLE ROW LEVEL SECURITY'],
    ['CREATE TABLE c () INHERITS (t)', 'inheritance children', 'DROP TABLE c; ANALYZE t'],
    ['CREATE TABLE c () INHERITS (t); DROP TABLE c', 'run ANALYZE', 'ANALYZE t'],
    ['ALTER TABLE t SET UNLOGGED', 'unlogged', 'ALTER TABLE t SET LOGGED'],
    ['ALTER TABLE t DISABLE TRIGGER USER', 'trigger is disabled', `SELECT tidbit.reindex(NULL, 'ix')`],
    [
      `DO $$ BEGIN EXECUTE (SELECT format('DROP TRIGGER %I ON t', name) FROM tidbit.triggers('t'::regclass)); END $$`,
      'REINDEX',
      `SELECT tidbit.reindex(NULL, 'ix')`,
    ],
  ])('is stale after %s', async (change, cause, remedy) => {
    await rig.standard(9);
    await rig.sql(`${change}; UPDATE t SET a = 5`);
    await settle();
    await settle();
    expect(rig.host.status('ix')).toMatchObject({ state: 'stale', detail: expect.stringContaining(cause) });
    expect(rig.agent.lease(await oidOf(rig.client, 't'))).toBeUndefined();
    await rig.sql(remedy);
    await settle();
    await rig.current();
  });

  test('fails only the index whose column gets a type that is not supported', async () => {
    await rig.standard();
    await rig.index('second', 't', ['other']);
    await rig.sql('ALTER TABLE t ALTER other TYPE jsonb USING to_jsonb(other)');
    await rig.host.reaches('second', 'failed', 'column "other" has type pg_catalog.jsonb');
    await rig.current();
    expect(rig.host.status('ix')!.state).toBe('ready');
  });

  test('keeps an enum that gains a label, and loads one whose label is renamed', async () => {
    await rig.sql(
      `CREATE TYPE mood AS ENUM ('sad', 'ok'); CREATE TABLE t AS SELECT unnest(enum_range(NULL::mood)) AS m`,
    );
    await rig.index('ix', 't', ['m']);
    await rig.sql(`ALTER TYPE mood ADD VALUE 'meh' BEFORE 'ok'`);
    await rig.sql(`INSERT INTO t VALUES ('meh'); ALTER TYPE mood RENAME TO feeling`);
    await rig.current();
    expect((await rig.lease()).table.columns[0].type.sql).toBe(`${rig.schema}.feeling`);
    expect(rig.host.loads).toBe(1);
    await rig.sql(`ALTER TYPE feeling RENAME VALUE 'meh' TO 'fine'`);
    await rig.current();
  });
});

describe('a partitioned table', () => {
  const PARTITIONED = `
    CREATE TABLE t (k int, a int) PARTITION BY LIST (k);
    CREATE TABLE t0 PARTITION OF t FOR VALUES IN (0);
    CREATE TABLE t12 (a int, k int) PARTITION BY LIST (k);
    CREATE TABLE t1 PARTITION OF t12 FOR VALUES IN (1);
    CREATE TABLE t2 PARTITION OF t12 FOR VALUES IN (2);
    ALTER TABLE t ATTACH PARTITION t12 FOR VALUES IN (1, 2);
    INSERT INTO t SELECT i % 3, i % 11 FROM generate_series(1, 900) i`;
  const pagesLoaded = () =>
    rig.host.logs.filter(({ estimatedBytes }) => estimatedBytes !== undefined).map((log) => log.pages);

  test('follows rows that move, and loads only the leaves that change', async () => {
    await rig.sql(PARTITIONED);
    await rig.index('ix', 't', ['k', 'a']);
    expect((await rig.lease()).table.partitions).toBe(3);
    for (const change of [
      'UPDATE t SET k = (k + 1) % 3 WHERE a = 7; DELETE FROM t1 WHERE a = 1',
      'CREATE TABLE t3 AS SELECT 3 AS k, 1 AS a; ALTER TABLE t ATTACH PARTITION t3 FOR VALUES IN (3); DELETE FROM t0 WHERE a = 2',
      'TRUNCATE t1; INSERT INTO t VALUES (1, 1)',
      'ALTER TABLE t DETACH PARTITION t3 CONCURRENTLY',
      'UPDATE t3 SET a = 2; ALTER TABLE t ATTACH PARTITION t3 FOR VALUES IN (3)',
      'DROP TABLE t2',
    ]) {
      await rig.sql(change);
      await settle();
      await rig.current();
    }
    expect(pagesLoaded()).toEqual([6, 1, 1, 1]);
  });

  test('is read through its parent where the leaves are closed to the proxy', async () => {
    await rig.admin.query(`${PARTITIONED}; GRANT SELECT ON t, t0 TO ${rig.role}`);
    await createIndex(rig.admin, 'ix', 't', ['a', '(k + a)']);
    await rig.current();
    await rig.admin.query('UPDATE t SET a = 20 WHERE a = k; DELETE FROM t2 WHERE a = 5');
    await rig.current();
    await rig.admin.query('CREATE TABLE t3 PARTITION OF t DEFAULT; INSERT INTO t VALUES (3, 3)');
    await rig.current();
  });

  test('can take in a table that has an index of its own, and can have no leaves', async () => {
    await rig.sql('CREATE TABLE t (k int) PARTITION BY LIST (k); CREATE TABLE leaf AS SELECT 1 AS k');
    await rig.index('ix', 't', ['k']);
    await rig.index('own', 'leaf', ['k']);
    expect(await guard(rig.client, await rig.lease())).toEqual([]);
    await rig.sql('ALTER TABLE t ATTACH PARTITION leaf DEFAULT; INSERT INTO t VALUES (2)');
    await rig.current();
    await rig.sql(`SELECT tidbit.drop_index(NULL, 'ix', false, false); INSERT INTO t VALUES (3)`);
    await rig.current('leaf');
  });
});

test('definitions find their columns by name once they have been restored', async () => {
  await rig.sql(`CREATE TABLE t (gone int, a int, s text); ALTER TABLE t DROP gone`);
  await rig.index('ix', 't', ['a', 'lower(s)']);
  await rig.sql('ALTER TABLE t RENAME s TO title');
  await settle();
  // As pg_restore does it: tables first, then data in text form, then triggers.
  const dumped = await rig.value('SELECT d::text FROM tidbit.definition d');
  await rig.sql(`DROP TABLE t; DELETE FROM tidbit.definition; CREATE TABLE t AS SELECT 1 AS a, 'Hi' AS title;
    INSERT INTO tidbit.mark VALUES ('4000000000', 't'::regclass, '(0,1)', NULL)`);
  await rig.sql('INSERT INTO tidbit.definition SELECT ($1::tidbit.definition).*', [dumped]);
  await rig.host.reaches('ix', 'stale', 'trigger');
  await rig.sql(`CREATE TRIGGER restored AFTER INSERT OR UPDATE OR DELETE ON t FOR EACH ROW EXECUTE FUNCTION tidbit.mark();
    ALTER TABLE t ENABLE ALWAYS TRIGGER restored`);
  await settle();
  await rig.current();
  expect(rig.host.status('ix')!.columns).toEqual(['a', 'lower(title)']);
  await until(async () => (await rig.value('SELECT count(*) FROM tidbit.mark')) === '0');
});
