import type pg from 'pg';
import { describe, expect, test } from 'vitest';
import { serverVersion } from '../support/database.js';
import { until } from '../support/until.js';
import { createIndex, oidOf, useRig } from './rig.js';

const rig = useRig();

const TRIGGERS = `SELECT coalesce(string_agg(tgenabled::text, ''), '') FROM pg_trigger WHERE tgrelid = 't'::regclass`;

/** The error or the notices that a statement gives, in a transaction that is rolled back. */
async function complaints(client: pg.Client, run: () => Promise<unknown>): Promise<unknown[]> {
  const heard: unknown[] = [];
  const hear = ({ code, message }: { code?: string; message?: string }) => heard.push([code, message]);
  client.on('notice', hear);
  await client.query('BEGIN');
  await run().catch(hear);
  await client.query('ROLLBACK');
  client.off('notice', hear);
  return heard;
}

describe('errors and notices are those of a native index', () => {
  const CREATE: [string, string[], boolean?][] = [
    ['t', ['a']],
    ['t', ['a'], true],
    ['new', ['missing']],
    ['new', ['ctid']],
    ['new', ['(a + random())']],
    ['new', ['(missing + 1)']],
    ['new', ['sum(a)']],
    ['new', ['((SELECT 1))']],
    ['new', ['generate_series(1, a)']],
  ];
  test.each(CREATE)('CREATE INDEX %s ON t (%s)', async (name, keys, ifNotExists) => {
    await rig.sql('CREATE TABLE t (a int)');
    const native = `CREATE INDEX ${ifNotExists ? 'IF NOT EXISTS' : ''} ${name} ON t (${keys})`;
    const want = await complaints(rig.client, () => rig.sql(native));
    expect(want).toHaveLength(1);
    expect(await complaints(rig.client, () => createIndex(rig.client, name, 't', keys, ifNotExists))).toEqual(want);
  });

  test('for names that are missing, taken or not indexes, and for roles that are not owners', async () => {
    await rig.sql('CREATE TABLE t (a int)');
    const stranger = await rig.connect(await rig.database.createRole());
    const cases: [pg.Client, string, string][] = [
      [rig.client, 'DROP INDEX nope', `drop_index(NULL, 'nope', false, false)`],
      [rig.client, 'DROP INDEX IF EXISTS nope', `drop_index(NULL, 'nope', true, false)`],
      [rig.client, 'DROP INDEX IF EXISTS nowhere.ix', `drop_index('nowhere', 'ix', true, false)`],
      [rig.client, 'DROP INDEX public.ix', `drop_index('public', 'ix', false, false)`],
      [rig.client, 'DROP INDEX t', `drop_index(NULL, 't', false, false)`],
      [rig.client, 'REINDEX INDEX nope', `reindex(NULL, 'nope')`],
      [rig.client, 'ALTER INDEX ix RENAME TO t', `rename_index(NULL, 'ix', 't', false)`],
      [rig.client, 'ALTER INDEX IF EXISTS nope RENAME TO x', `rename_index(NULL, 'nope', 'x', true)`],
      [rig.client, 'ALTER INDEX nope SET (paused = true)', `pause_index(NULL, 'nope', true, false)`],
      [rig.client, 'CREATE INDEX ix ON t (a)', `create_index('ix', 't', '{a}', '{f}', false, '{int4}')`],
      [stranger, 'CREATE INDEX x ON t (a)', `create_index('x', 't', '{a}', '{f}', false, '{int4}')`],
      [stranger, 'DROP INDEX ix', `drop_index(NULL, 'ix', false, false)`],
      [stranger, 'ALTER INDEX ix RENAME TO x', `rename_index(NULL, 'ix', 'x', false)`],
      [stranger, 'ALTER INDEX ix SET (paused = true)', `pause_index(NULL, 'ix', true, false)`],
    ];
    const outcomes = async (pick: (native: string, ours: string) => string) => {
      const heard = [];
      for (const [client, native, ours] of cases)
        heard.push(await complaints(client, () => client.query(pick(native, ours))));
      return heard;
    };
    await rig.sql('CREATE INDEX ix ON t (a)');
    const want = await outcomes((native) => native);
    expect(want.flat()).toHaveLength(cases.length);
    await rig.sql('DROP INDEX ix');
    await createIndex(rig.client, 'ix', 't', ['a']);
    expect(await outcomes((_, ours) => `SELECT * FROM tidbit.${ours}`)).toEqual(want);

    const id = await rig.value('SELECT id FROM tidbit.indexes');
    for (const actor of ['current_user', `'${rig.role}'`]) {
      const direct = stranger.query(`SELECT tidbit.remove_definition(${actor}, '${id}')`);
      await expect(direct).rejects.toMatchObject({ code: '42501' });
    }
  });

  test('and so are the names that it chooses', async () => {
    const [table, column] = ['t'.repeat(40), 'é'.repeat(25)];
    await rig.sql(`CREATE TABLE t (a int, s text); CREATE TABLE ${table} (${column} int, a int)`);
    const cases: [string, string[]][] = [
      ['t', ['a', 's']],
      ['t', ['a', 's']],
      ['t', ['lower(s)', '(a + 1)', '(a + 2)']],
      [table, [column, 'a']],
      [table, [column, 'a']],
    ];
    await rig.sql('BEGIN');
    for (const [on, keys] of cases) await rig.sql(`CREATE INDEX ON ${on} (${keys})`);
    const want =
      await rig.sql(`SELECT relname AS name FROM pg_class WHERE relkind = 'i' AND xmin = xid(pg_current_xact_id())
      AND relnamespace = current_schema::regnamespace ORDER BY oid`);
    await rig.sql('ROLLBACK');
    const got = [];
    for (const [on, keys] of cases) got.push((await createIndex(rig.client, null, on, keys)).rows[0]);
    expect(got).toMatchObject(want);
  });
});

test.each([
  ['CREATE TABLE t (a jsonb)', '0A000', 'column "a" has type jsonb'],
  ['CREATE TYPE citext AS (x int); CREATE TABLE t (a citext)', '0A000', 'column "a" has type'],
  ['CREATE VIEW t AS SELECT 1 AS a', '42809', '"t" is a view'],
  ['CREATE SEQUENCE t', '42809', '"t" is not a table'],
  ['CREATE MATERIALIZED VIEW t AS SELECT 1 AS a', '0A000', '"t" is a materialized view'],
  ['CREATE TEMP TABLE t (a int)', '0A000', '"t" is a temporary table'],
  ['CREATE UNLOGGED TABLE t (a int)', '0A000', '"t" is an unlogged table'],
  ['CREATE TABLE t (a int); CREATE TABLE c () INHERITS (t)', '0A000', '"t" has inheritance children'],
  [
    'CREATE TABLE t (a int) PARTITION BY LIST (a); CREATE UNLOGGED TABLE c PARTITION OF t DEFAULT',
    '0A000',
    '"c" is an',
  ],
  ...(serverVersion() >= 18 ? [['CREATE TABLE t (b int, a int GENERATED ALWAYS AS (b))', '0A000', 'virtual']] : []),
])('refuses by name: %s', async (setup, code, message) => {
  await rig.sql(setup);
  const refusal = { code, message: expect.stringContaining(message) };
  await expect(createIndex(rig.client, 'ix', 't', ['a'])).rejects.toMatchObject(refusal);
});

test("another role's table needs only a grant of SELECT, which the error hints at", async () => {
  const owner = await rig.connect(await rig.database.createRole());
  await owner.query('CREATE TABLE t AS SELECT 1 AS a');
  const { code, hint } = await createIndex(owner, 'ix', 't', ['a']).catch((error) => error);
  expect([code, hint]).toEqual(['42501', `Run: GRANT SELECT ON ${rig.schema}.t TO ${rig.role}.`]);
  await owner.query(hint.slice('Run: '.length, -1));
  await createIndex(owner, 'ix', 't', ['a', '(a + 1)']);
  await owner.query('INSERT INTO t VALUES (2)');
  await rig.current();

  await owner.query('ALTER TABLE t DISABLE TRIGGER USER; ALTER TABLE t ENABLE TRIGGER USER');
  const { detail } = await rig.host.reaches('ix', 'stale', 'ENABLE ALWAYS');
  await owner.query(detail.slice(detail.indexOf('ALTER')));
  await rig.current();
  await owner.query(`REVOKE SELECT ON t FROM ${rig.role}`);
  await rig.host.reaches('ix', 'stale', 'GRANT SELECT');
});

test('commands are transactional, and the trigger is there for as long as an index needs it', async () => {
  await rig.sql('CREATE TABLE t (a int)');
  await rig.sql('BEGIN');
  await createIndex(rig.client, 'ix', 't', ['a']);
  await rig.sql('ROLLBACK');
  expect([await rig.value(TRIGGERS), await rig.sql('TABLE tidbit.indexes')]).toEqual(['', []]);

  for (const name of ['one', 'two']) await createIndex(rig.client, name, 't', ['a']);
  const index = { relation: String(await oidOf(rig.client, 't')), schema: rig.schema };
  for (const [command, name, triggers] of [
    [`pause_index(NULL, 'one', true, false)`, 'one', 'A'],
    [`rename_index('${rig.schema}', 'two', 'Two; --', false)`, 'Two; --', 'A'],
    [`drop_index(NULL, 'Two; --', false, false)`, 'Two; --', 'D'],
    [`pause_index(NULL, 'one', false, false)`, 'one', 'A'],
    [`drop_index(NULL, 'one', false, true)`, 'one', ''],
  ]) {
    expect(await rig.sql(`SELECT * FROM tidbit.${command}`)).toEqual([{ ...index, name }]);
    expect(await rig.value(TRIGGERS), command).toBe(triggers);
  }
  expect(await rig.sql(`SELECT * FROM tidbit.drop_index(NULL, 'one', true, false)`)).toEqual([]);
  expect(await rig.value('SHOW search_path')).toBe(`${rig.schema},public`);
});

test('a native index that comes first in the path gets the native statement', async () => {
  await rig.standard();
  await rig.sql('CREATE TEMP TABLE scratch (a int); CREATE INDEX ix ON scratch (a)');
  await rig.sql(`SELECT tidbit.reindex(NULL, 'ix'), tidbit.rename_index(NULL, 'ix', 'renamed', false)`);
  await rig.sql(`SELECT tidbit.drop_index(NULL, 'renamed', false, false)`);
  expect(await rig.sql(`SELECT 1 FROM pg_index WHERE indrelid = 'scratch'::regclass`)).toEqual([]);
  expect(await rig.sql('SELECT name FROM tidbit.indexes')).toEqual([{ name: 'ix' }]);
});

describe('waiting for the table', () => {
  const napping = (pid: string) =>
    until(
      async () =>
        (await rig.admin.query(`SELECT 1 FROM pg_stat_activity WHERE pid = ${pid} AND wait_event = 'PgSleep'`))
          .rowCount,
    );

  test('lets other writers by, and can be cancelled or timed out', async () => {
    await rig.sql('CREATE TABLE t (a int)');
    const pid = await rig.value('SELECT pg_backend_pid()');
    const holder = await rig.connect();
    await holder.query('BEGIN; INSERT INTO t VALUES (1)');

    await rig.sql('SET lock_timeout = 60');
    await expect(createIndex(rig.client, 'ix', 't', ['a'])).rejects.toMatchObject({ code: '55P03' });
    await rig.sql('RESET lock_timeout');
    const cancelled = createIndex(rig.client, 'ix', 't', ['a']).catch((error) => error.code);
    await napping(pid);
    await rig.admin.query(`SELECT pg_cancel_backend(${pid})`);
    expect(await cancelled).toBe('57014');

    const created = createIndex(rig.client, 'ix', 't', ['a']);
    await napping(pid);
    await rig.admin.query('INSERT INTO t VALUES (2)');
    await holder.query('COMMIT');
    await created;
    await rig.current();
  });

  test('ends in an error if it is a deadlock', async () => {
    await rig.sql('CREATE TABLE t (a int); CREATE TABLE u (a int)');
    const holder = await rig.connect('postgres');
    await rig.admin.query('BEGIN; SET LOCAL deadlock_timeout = 100; LOCK u');
    await holder.query(`SET deadlock_timeout = '1h'; BEGIN; INSERT INTO t VALUES (1)`);
    const blocked = holder.query('TABLE u');
    await expect(createIndex(rig.admin, 'ix', 't', ['a'])).rejects.toMatchObject({ code: '40P01' });
    await blocked;
  });
});
