import { describe, expect, test } from 'vitest';
import { until } from '../support/until.js';
import { createIndex, guard, oidOf, useRig } from './rig.js';

const rig = useRig();

describe('building', () => {
  test('loads every kind of column', async () => {
    await rig.sql(`
      CREATE TYPE mood AS ENUM ('sad', 'ok');
      CREATE DOMAIN code AS varchar(9) CHECK (VALUE <> '');
      CREATE TABLE t AS SELECT (i % 9 - 4)::int2 AS small, nullif(i % 7, 0) - 3 AS a, (i % 5 - 2) * 4294967311 AS big,
        i % 3 = 0 AS flag, date '1999-12-30' + i % 4 AS day, (i % 6 / 4.0)::numeric(5, 2) AS price,
        (ARRAY['', 'é', repeat('long', 40000), NULL])[1 + i % 4] AS s, (i % 3)::text::char(4) AS padded,
        (enum_range(NULL::mood))[1 + i % 2] AS mood, (i % 4)::text::code AS code, md5((i % 3)::text)::uuid AS "Odd name"
      FROM generate_series(1, 60) i`);
    const keys = ['small', 'a', 'big', 'flag', 'day', 'price', 's', 'padded', 'mood', 'code', 'Odd name'];
    await rig.index('ix', 't', keys);
    expect(rig.host.status('ix')).toMatchObject({ state: 'ready', rows: 60, table: 't', columns: keys, detail: '' });
    await rig.current();
    const { columns } = (await rig.lease()).table;
    expect(columns[8].type).toMatchObject({ name: 'anyenum', sql: `${rig.schema}.mood` });
    expect(columns[9].type).toEqual({
      oid: 1043,
      name: 'varchar',
      sql: 'pg_catalog."varchar"',
      modifier: 13,
      collation: { sql: 'pg_catalog."default"', deterministic: true, bytewise: true },
    });
  });

  test('loads several row groups, and an empty table', async () => {
    await rig.sql('CREATE TABLE t AS SELECT i % 3 AS a FROM generate_series(1, 70000) i; CREATE TABLE e (a int)');
    await rig.index('ix', 't', ['a']);
    await rig.index('empty', 'e', ['a']);
    await rig.current();
    await rig.sql('INSERT INTO e VALUES (1)');
    await rig.current('e');
    expect(rig.host.host.usedBytes).toBeGreaterThanOrEqual(rig.host.status('ix')!.bytes);
  });

  test('indexes on one table share their columns', async () => {
    await rig.standard();
    await rig.index('second', 't', ['other', 'a']);
    expect((await rig.lease()).table.columns.map(({ name }) => name)).toEqual(['a', 's', 'other']);
    await rig.index('third', 't', ['s', 'other']);
    expect(rig.host.loads).toBe(2);

    await rig.sql(`SELECT tidbit.drop_index(NULL, unnest('{second,third}'::text[]), false, false)`);
    const oid = await oidOf(rig.client, 't');
    await until(() => rig.agent.table(oid)!.columns.length === 2);
    await rig.current();
  });

  test('a locked table waits without holding up the others', async () => {
    await rig.standard();
    await rig.sql('CREATE TABLE u (a int)');
    const locker = await rig.connect();
    await rig.index('locked', 'u', ['a']);
    await rig.sql(`SELECT tidbit.reindex(NULL, 'locked')`);
    await locker.query('BEGIN; LOCK u');
    const second = await rig.openHost();
    await second.reaches('locked', 'building', 'waiting for a lock');
    await rig.sql('UPDATE t SET a = 1');
    await second.current(rig.client);
    await locker.query('COMMIT');
    await second.reaches('locked', 'ready');
  });

  test('a long build holds up neither the old generation nor DDL', async () => {
    await rig.standard(20000);
    await createIndex(rig.client, 'slow', 't', ['md5(repeat(s, 500000))']);
    await rig.host.reaches('slow', 'building', '% loaded');
    await rig.sql('DELETE FROM t WHERE id > 15000');
    await until(() => rig.host.status('ix')!.rows === 15000);
    expect(rig.host.status('slow')!.state).toBe('building');

    await rig.sql('TRUNCATE t');
    expect(JSON.stringify(rig.host.logs)).toContain('giving way');
    await rig.host.reaches('slow', 'ready');
  });

  test('REINDEX loads the table again, and dropping the index frees its memory', async () => {
    await rig.standard();
    await rig.sql(`SELECT tidbit.reindex(NULL, 'ix')`);
    await rig.agent.settle([await oidOf(rig.client, 't')]);
    expect(rig.host.loads).toBe(2);
    await rig.sql(`SELECT tidbit.drop_index(NULL, 'ix', false, false)`);
    await until(() => rig.agent.indexes.length === 0 && rig.host.host.usedBytes === 0);
  });

  test('pausing stops the marks, and resuming rebuilds', async () => {
    await rig.standard();
    await rig.sql(`SELECT tidbit.pause_index(NULL, 'ix', true, false); UPDATE t SET a = 9`);
    expect(await rig.value(`SELECT count(*) FROM tidbit.mark WHERE part = 't'::regclass`)).toBe('0');
    await rig.host.reaches('ix', 'stale', 'paused');
    expect(await oidOf(rig.client, 't').then((oid) => rig.agent.lease(oid))).toBeUndefined();
    await rig.sql(`SELECT tidbit.pause_index(NULL, 'ix', false, false)`);
    await rig.current();
  });
});

describe('refreshing', () => {
  test('follows every kind of write, and ctids that are used again', async () => {
    await rig.standard();
    for (const sql of [
      `INSERT INTO t VALUES (1000, 1, 'new')`,
      `UPDATE t SET other = 0 WHERE a = 1`,
      `INSERT INTO t VALUES (1, 5), (1001, 5) ON CONFLICT (id) DO UPDATE SET s = NULL`,
      `DELETE FROM t WHERE id > 100`,
      `VACUUM t`,
      `INSERT INTO t SELECT i, 8 FROM generate_series(500, 700) i`,
      `BEGIN; DELETE FROM t WHERE a = 2; SAVEPOINT s; DELETE FROM t; ROLLBACK TO s; COMMIT`,
      `BEGIN ISOLATION LEVEL SERIALIZABLE; UPDATE t SET a = 3 WHERE id < 9; COMMIT`,
    ]) {
      await rig.sql(sql);
      await rig.current();
    }
    await rig.admin.query(`SET session_replication_role = replica; UPDATE t SET s = 'replicated'`);
    await rig.current();
    expect(rig.host.loads).toBe(1);
  });

  test('makes no generation while nothing changes', async () => {
    await rig.standard();
    const { epoch } = rig.agent;
    const oid = await oidOf(rig.client, 't');
    for (let i = 0; i < 3; i++) await rig.agent.settle([oid]);
    expect(rig.agent.epoch).toBe(epoch);
  });

  test('picks up a transaction that was running during earlier generations', async () => {
    await rig.standard();
    const writer = await rig.connect();
    await writer.query(`BEGIN; UPDATE t SET a = 9 WHERE id = 1; PREPARE TRANSACTION '${rig.database.name}'`);
    rig.defer(() => rig.sql(`ROLLBACK PREPARED '${rig.database.name}'`).catch(() => {}));
    await rig.sql('UPDATE t SET a = 8 WHERE id = 2');
    await rig.current();
    const lease = await rig.lease();
    await writer.query(`COMMIT PREPARED '${rig.database.name}'`);
    expect(await rig.host.compare(rig.client, 't', lease)).toBe(2);
    await rig.current();
  });

  test('catches up with a backlog, or loads the table again if that is cheaper', async () => {
    await rig.sql('CREATE TABLE t AS SELECT i AS id, i % 3 AS a FROM generate_series(1, 60000) i');
    await rig.index('ix', 't', ['a']);
    await rig.sql('UPDATE t SET a = 4 WHERE id <= 12000');
    await rig.agent.settle([await oidOf(rig.client, 't')]);
    await rig.current();
    expect(rig.host.loads).toBe(1);
    await rig.sql('DELETE FROM t WHERE id > 1000');
    await rig.current();
    await until(() => rig.host.loads === 2);
  });

  test('steps past the marks of a bulk load that nobody can see', async () => {
    await rig.standard();
    const loader = await rig.connect();
    await loader.query('BEGIN; INSERT INTO t SELECT generate_series(1000, 60000)');
    const { xid } = (await loader.query('SELECT pg_current_xact_id() AS xid')).rows[0];
    const passed = `SELECT 1 FROM tidbit.generation WHERE relation = 't'::regclass AND $1 = ANY (running)`;
    await until(async () => (await rig.sql(passed, [xid])).length > 0);
    await loader.query('ROLLBACK');
    await rig.current();
  });
});

describe('leases', () => {
  test('an epoch that is kept finds its generation, until it is let go', async () => {
    await rig.standard();
    const oid = await oidOf(rig.client, 't');
    const { epoch } = rig.agent;
    const kept = new Set([epoch]);
    rig.agent.keepEpochs(() => kept);
    const reader = await rig.connect();
    await reader.query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1');
    await rig.sql('DELETE FROM t WHERE a = 1');
    await rig.current();

    expect(await guard(reader, await rig.lease())).toBe('TB001');
    await reader.query('ROLLBACK');
    const old = rig.agent.lease(oid, epoch)!;
    expect(old.handle.rows).toBe(300);
    expect(await rig.host.compare(rig.client, 't', old)).toBe(43);
    old.release();
    kept.clear();
    await until(async () => (await guard(rig.client, old)) === 'TB001');
    expect(rig.agent.lease(oid, epoch)).toBeUndefined();
    await until(async () => (await rig.value('SELECT count(*) FROM tidbit.mark')) === '0');
  });
});

describe('facts', () => {
  test('follow ANALYZE and native indexes, and otherwise keep their identity', async () => {
    await rig.standard(3000);
    const oid = await oidOf(rig.client, 't');
    await rig.sql(`CREATE INDEX ON t (a, s, lower(s), other); CREATE INDEX ON t USING hash (s);
      CREATE INDEX ON t (other) WHERE a = 1; CREATE INDEX ON t (lower(s)); ANALYZE t`);
    await rig.agent.settle([oid]);
    const facts = rig.agent.table(oid)!;
    expect(facts).toMatchObject({ name: 't', columnNames: ['id', 'a', 's', 'other'], partitions: 0 });
    expect(facts.pages).toBe(Number(await rig.value(`SELECT pg_relation_size('t') / 8192`)));
    expect(facts.columns.map(({ distinct }) => distinct)).toEqual([6, 5]);
    expect(facts.nativeIndexes).toEqual([
      { columns: ['id'], rowsPerValue: 1, unique: true, ordered: true },
      { columns: ['a', 's'], rowsPerValue: 500, unique: false, ordered: true },
      { columns: ['s'], rowsPerValue: 600, unique: false, ordered: false },
    ]);

    const { catalogVersion } = rig.agent;
    await rig.sql('UPDATE t SET a = 2 WHERE id = 1; ANALYZE t');
    await rig.agent.settle([oid]);
    expect(rig.agent.table(oid)).toBe(facts);
    expect(rig.agent.catalogVersion).toBe(catalogVersion);
    await createIndex(rig.client, 'second', 't', ['a']);
    await until(() => rig.agent.catalogVersion > catalogVersion);
  });

  test('a generation passes only once the names that came before it are known', async () => {
    await rig.standard();
    expect(rig.agent.names.shadowed).toEqual([]);
    expect(rig.agent.names.immutableFunctions).toContain('abs');
    expect(rig.agent.names.immutableFunctions).not.toContain('date_trunc');
    const before = await rig.lease();
    await rig.sql(`CREATE FUNCTION abs(text) RETURNS bool IMMUTABLE RETURN true;
      CREATE FUNCTION lower(t) RETURNS text RETURN 'a row'; CREATE OPERATOR @ (rightarg = text, function = abs)`);
    expect(await guard(rig.client, before)).toBe('TB001');
    await rig.current();
    expect(rig.agent.names.shadowed).toEqual(['@', 'abs']);
    expect(rig.agent.names.immutableFunctions).not.toContain('abs');
    expect(rig.host.loads).toBe(1);
  });
});
