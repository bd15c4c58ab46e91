import { randomUUID } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { guard, parseCtids, useRig } from './rig.js';

// The agent looks only when it is asked to, so that writes stay dirty.
const rig = useRig({ refreshMs: 3_600_000 });

async function ctids(sql: string, client = rig.client): Promise<number[]> {
  return (await client.query(sql)).rows.flatMap(({ ctid }) => parseCtids(ctid));
}

describe('the dirty set', () => {
  test('is the old and new ctids of the writes that the caller sees', async () => {
    await rig.standard();
    const lease = await rig.lease();
    expect(await guard(rig.client, lease)).toEqual([]);

    const other = await rig.connect();
    const old = await ctids('SELECT ctid FROM t WHERE id = 1');
    await other.query('BEGIN');
    const moved = await ctids('UPDATE t SET a = 5 WHERE id = 1 RETURNING ctid', other);
    expect(await guard(rig.client, lease)).toEqual([]);
    expect(await guard(other, lease)).toEqual([...old, ...moved]);
    await other.query('SAVEPOINT s; DELETE FROM t; ROLLBACK TO s; COMMIT');
    expect(await guard(rig.client, lease)).toEqual([...old, ...moved]);
    await expect(rig.host.compare(rig.client, 't', lease, true)).rejects.toThrow();
  });

  test('has the own writes of a transaction, whether it is older or newer than all others', async () => {
    await rig.standard();
    const [older, newer, between] = [await rig.connect(), await rig.connect(), await rig.connect()];
    await older.query('BEGIN; DELETE FROM t WHERE id = 1');
    await rig.sql('DELETE FROM t WHERE id = 2');
    await rig.agent.settle([(await rig.lease()).table.oid]);
    const lease = await rig.lease();
    await newer.query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1');
    await between.query('BEGIN; DELETE FROM t WHERE id = 3');
    await newer.query('DELETE FROM t WHERE id = 4');
    expect(await guard(older, lease)).toEqual([1]);
    expect(await guard(between, lease)).toEqual([3]);
    expect(await guard(newer, lease)).toEqual([4]);
  });

  test('is taken under the snapshot of a cursor, and in read-only and parallel statements', async () => {
    await rig.standard();
    const { id } = await rig.lease();
    await rig.sql('DELETE FROM t WHERE id = 1');
    await rig.sql(`BEGIN READ ONLY; DECLARE c CURSOR FOR SELECT tidbit.dirty('t', '${id}', 9)`);
    await rig.admin.query('DELETE FROM t WHERE id = 2');
    expect(await rig.value('FETCH c')).toBe('{"(0,1)"}');

    await rig.sql(`SET LOCAL parallel_setup_cost = 0; SET LOCAL parallel_tuple_cost = 0;
      SET LOCAL min_parallel_table_scan_size = 0`);
    const query = `SELECT count(*) FROM t WHERE other > (SELECT cardinality(tidbit.dirty('t', '${id}', 9)))`;
    expect(JSON.stringify(await rig.sql(`EXPLAIN ${query}`))).toContain('Gather');
    expect(await rig.value(query)).toBe('298');
    await rig.sql('COMMIT');
  });
});

describe('the guard refuses', () => {
  test('each with its own code, or with NULL if lenient', async () => {
    await rig.standard();
    const lease = await rig.lease();
    await rig.sql('CREATE TABLE u (a int); DELETE FROM t WHERE id <= 3');
    expect(await guard(rig.client, { id: randomUUID() })).toBe('TB001');
    expect(await guard(rig.client, lease, 'u')).toBe('TB002');
    expect(await guard(rig.client, lease, 'missing')).toBe('TB002');
    expect(await guard(rig.client, lease, 't', 2)).toBe('TB005');
    expect(await guard(rig.client, lease, 't', 3)).toHaveLength(3);
    const lenient = `SELECT cardinality(coalesce(tidbit.dirty('t', $1, 2, true), tidbit.every_ctid('t')))`;
    expect(await rig.value(lenient, [lease.id])).toBe('297');
    expect(await rig.value(`SELECT tidbit.every_ctid('u') || tidbit.every_ctid(NULL)`)).toBe('{}');

    await rig.sql('BEGIN ISOLATION LEVEL SERIALIZABLE');
    expect(await rig.value(`SELECT tidbit.dirty('t', $1, 9, true)`, [lease.id])).toBeNull();
    expect(await rig.sql(`SELECT 1 FROM pg_locks WHERE pid = pg_backend_pid() AND mode = 'SIReadLock'`)).toEqual([]);
    expect(await guard(rig.client, lease)).toBe('TB003');
    await rig.sql('ROLLBACK');
  });

  test('a role that may not read the whole table, whoever it claims to be', async () => {
    await rig.standard();
    const [stranger, group] = [await rig.database.createRole('NOINHERIT'), await rig.database.createRole()];
    await rig.admin.query(`GRANT SELECT (a) ON t TO ${stranger}; GRANT SELECT ON t TO ${group}`);
    await rig.agent.settle([(await rig.lease()).table.oid]);
    const lease = await rig.lease();
    const client = await rig.connect(stranger);
    const claiming = (role: string) => client.query(`SELECT tidbit.dirty('t', $1, 9, false, $2)`, [lease.id, role]);

    expect(await guard(client, lease)).toBe('TB004');
    await expect(claiming(group)).rejects.toMatchObject({ code: 'TB004' });
    for (const table of ['mark', 'generation', 'definition', 'proxy', 'overflow', 'room']) {
      await expect(client.query(`SELECT * FROM tidbit.${table}`)).rejects.toMatchObject({ code: '42501' });
    }
    await expect(client.query(`SELECT tidbit.changes($1, 9)`, [lease.id])).rejects.toMatchObject({ code: '42501' });
    await expect(client.query(`SELECT tidbit.limit_marks('1MB')`)).rejects.toMatchObject({ code: '42501' });

    await rig.admin.query(`GRANT ${group} TO ${stranger}`);
    expect(await guard(client, lease)).toBe('TB004');
    await client.query(`SET ROLE ${group}`);
    expect(await guard(client, lease)).toEqual([]);
    for (const become of ['ROLE', 'SESSION AUTHORIZATION']) {
      await rig.admin.query(`SET ${become} ${stranger}`);
      expect(await guard(rig.admin, lease)).toBe('TB004');
      await rig.admin.query(`RESET ${become}`);
    }
  });

  const CHANGES = [
    'TRUNCATE t',
    'VACUUM FULL t',
    'ALTER TABLE t DISABLE TRIGGER USER; ALTER TABLE t ENABLE TRIGGER USER',
    'ALTER TABLE t RENAME a TO b; ALTER TABLE t RENAME other TO a',
    'ALTER TABLE t ALTER s TYPE text COLLATE "POSIX"',
    'ALTER TABLE t DROP s',
    'ALTER TABLE t ADD extra int',
    'ALTER TABLE t ENABLE ROW LEVEL SECURITY',
    'CREATE TABLE child () INHERITS (t)',
  ];
  test.each(CHANGES)('after %s, also under an older snapshot', async (change) => {
    await rig.standard(9);
    const lease = await rig.lease();
    const reader = await rig.connect();
    await reader.query('BEGIN ISOLATION LEVEL REPEATABLE READ');
    expect(await guard(reader, lease)).toEqual([]);
    await rig.sql(change);
    expect(await guard(reader, lease)).toBe('TB001');
    expect(await guard(rig.client, lease)).toBe('TB001');
  });

  test('after a partition is attached or a label is renamed, under an older snapshot', async () => {
    await rig.sql(`CREATE TYPE mood AS ENUM ('sad'); CREATE TABLE t (m mood);
      CREATE TABLE p (k int) PARTITION BY LIST (k); CREATE TABLE p0 PARTITION OF p FOR VALUES IN (0);
      CREATE TABLE p1 AS SELECT 1 AS k`);
    await rig.index('ix', 't', ['m']);
    await rig.index('px', 'p', ['k']);
    const [plain, partitioned] = [await rig.lease('t'), await rig.lease('p')];
    const reader = await rig.connect();
    await reader.query('BEGIN ISOLATION LEVEL REPEATABLE READ');
    expect([await guard(reader, plain), await guard(reader, partitioned, 'p')]).toEqual([[], []]);
    await rig.sql(`ALTER TABLE p ATTACH PARTITION p1 FOR VALUES IN (1); ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'`);
    expect(await rig.host.compare(reader, 'p', partitioned)).toBeUndefined();
    expect(await guard(reader, plain)).toBe('TB001');
  });

  test('nothing for VACUUM, ANALYZE or a native index', async () => {
    await rig.standard();
    const lease = await rig.lease();
    for (const sql of ['VACUUM (FREEZE, ANALYZE) t', 'CREATE INDEX ON t (a)']) await rig.sql(sql);
    await rig.admin.query('VACUUM FREEZE pg_class, pg_attribute, pg_trigger');
    expect(await guard(rig.client, lease)).toEqual([]);
  });
});

test('top() insists that enough hits are clean', async () => {
  const top = (dirty: string, needed: number) =>
    rig
      .value(`SELECT tidbit.top('{"(0,1)","(0,2)","(0,3)"}', $1, $2)`, [dirty, needed])
      .then(parseCtids, (e) => e.code);
  expect(await top('{}', 3)).toEqual([1, 2, 3]);
  expect(await top('{}', 4)).toBe('TB006');
  expect(await top('{"(0,2)"}', 2)).toEqual([1, 2, 3, 2]);
  expect(await top('{"(0,2)"}', 3)).toBe('TB006');
  expect(await top('{"(0,8)","(0,9)","(0,1)","(0,1)"}', 2)).toEqual([1, 2, 3, 8, 9, 1, 1]);
});

test('every function pins its search path or has its names resolved, and those in queries allow parallel plans', async () => {
  const loose = await rig.sql(`SELECT proname FROM pg_proc WHERE pronamespace = 'tidbit'::regnamespace
    AND (prosqlbody IS NULL AND ('search_path=pg_catalog, pg_temp' = ANY (proconfig)) IS NOT TRUE
      OR proname IN ('dirty', 'every_ctid', 'top', 'sees') AND (provolatile, proparallel) <> ('s', 'r'))`);
  expect(loose).toEqual([]);
});
