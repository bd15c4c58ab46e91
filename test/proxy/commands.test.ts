import { beforeEach, describe, expect, test } from 'vitest';
import { until, useTidbit } from '../support/harness.js';
import { m, WireClient } from '../support/wire-client.js';
import { createItems, useTwins } from './fixtures.js';

const t = useTidbit();
const twins = useTwins(t);
beforeEach(() => createItems(t));

const indexes = async (client = t.proxy) => (await client.query('SHOW tidbit.indexes')).rows;
const triggers = async () => (await t.direct.query("SELECT FROM pg_trigger WHERE tgrelid = 't'::regclass")).rowCount;
const explain = async (sql: string, values?: unknown[]) =>
  (await t.proxy.query(`EXPLAIN (TIDBIT) ${sql}`, values)).rows.map((row) => row['QUERY PLAN']);

describe.each([
  ['simple', (sql: string) => [m.query(sql)], (replies: string[]) => replies],
  [
    'extended',
    (sql: string) => [m.run(sql), m.sync],
    (replies: string[]) => replies.filter((line) => !/^[12n]$/.test(line)),
  ],
])('in the %s protocol', (_, messages, visible) => {
  const run = async (sql: string) => visible(await twins.proxy.exchange(...messages(sql)));

  test('an index is created, renamed, rebuilt, paused and dropped', async () => {
    expect(await run('CREATE INDEX "Other é" ON t USING tidbit (other, lower(s))')).toEqual(['C CREATE INDEX', 'Z I']);
    expect(await t.same("SELECT id FROM t WHERE other = 1 AND lower(s) = 'red'")).toMatchObject({
      route: 'rows',
      class: 'boolean',
    });
    expect(await run('ALTER INDEX "Other é" RENAME TO second')).toEqual(['C ALTER INDEX', 'Z I']);
    expect(await run('REINDEX INDEX second')).toEqual(['C REINDEX', 'Z I']);
    expect((await indexes()).find(({ name }) => name === 'second')).toMatchObject({
      table: 't',
      columns: 'other, lower(s)',
      state: 'ready',
      rows: '4000',
      pending: '0',
    });

    expect(await run('DROP INDEX t_ix')).toEqual(['C DROP INDEX', 'Z I']);
    expect(await triggers()).toBe(1);
    expect(await run('ALTER INDEX second SET (paused = true)')).toEqual(['C ALTER INDEX', 'Z I']);
    await t.direct.query('UPDATE t SET other = 77 WHERE id < 9');
    expect((await t.same('SELECT id FROM t WHERE other = 77')).route).toBe('pass');
    expect(await run('ALTER INDEX second RESET (paused)')).toEqual(['C ALTER INDEX', 'Z I']);
    expect(await t.same('SELECT id FROM t WHERE other = 77')).toMatchObject({ route: 'rows', hits: '8' });

    expect((await run('DROP INDEX IF EXISTS second, missing')).slice(1)).toEqual(['C DROP INDEX', 'Z I']);
    expect([await indexes(), await triggers()]).toEqual([[], 0]);
  });

  test('mistakes get errors like the server’s, and fail the transaction', async () => {
    for (const [sql, error] of [
      ['CREATE INDEX t_ix ON t USING tidbit (a)', '42P07 relation "t_ix" already exists'],
      ['CREATE INDEX ON nope USING tidbit (a)', '42P01 relation "nope" does not exist'],
      ['CREATE INDEX ON t USING tidbit (nope)', '42703 column "nope" does not exist'],
      ['CREATE UNIQUE INDEX ON t USING tidbit (a)', '0A000 access method "tidbit" does not support unique indexes'],
      ['CREATE INDEX ON t USING tidbit (a) WHERE f', '0A000 access method "tidbit" does not support partial indexes'],
      ['CREATE INDEX ON t USING tidbit (point(a, b))', /point/],
      ['ALTER INDEX t_ix SET (paused = maybe)', '22023 invalid value for boolean option "paused": maybe'],
      ['SET tidbit.mode = fast', '22023 invalid value for parameter "tidbit.mode": "fast"'],
      ['SHOW tidbit.nonsense', '42704 unrecognized configuration parameter'],
      ['EXPLAIN (TIDBIT) SELECT nope FROM t WHERE a = 1', '42703 column "nope" does not exist'],
    ] as const) {
      await run('BEGIN');
      expect(await run(sql), sql).toEqual([
        expect.stringMatching(error instanceof RegExp ? error : `^E ERROR ${error}`),
        'Z E',
      ]);
      await run('ROLLBACK');
    }
  });

  test('SHOW and EXPLAIN have their tags, and SHOW leaves the last outcome alone', async () => {
    await run('SELECT count(*) FROM t WHERE a = 1');
    for (let again = 0; again < 2; again++) {
      expect((await run('SHOW tidbit.last')).slice(1)).toEqual([
        expect.stringMatching(/^D \["aggregate","boolean",null,"572","[\d.]+"\]$/),
        'C SHOW',
        'Z I',
      ]);
    }
    expect((await run('SHOW tidbit.mode')).slice(1)).toEqual(['D ["force"]', 'C SHOW', 'Z I']);
    expect((await run('EXPLAIN (TIDBIT) SELECT id FROM t WHERE b = 1')).slice(-2)).toEqual(['C EXPLAIN', 'Z I']);
  });
});

test('a prepared SHOW is described, and is current each time', async () => {
  const replies = await twins.proxy.exchange(m.parse('SHOW tidbit.last', 'show'), m.describe('S', 'show'), m.sync);
  expect(replies.map((line) => line[0])).toEqual(['1', 't', 'T', 'Z']);
  for (const [sql, route] of [
    ['SELECT count(*) FROM t', 'aggregate'],
    ['SELECT 1', 'pass'],
  ]) {
    const lines = await twins.proxy.exchange(m.run(sql), m.bind({ statement: 'show' }), m.execute(), m.sync);
    expect(lines.at(-3)).toContain(`["${route}"`);
  }
});

test('commands are transactional, and may stand among other statements', async () => {
  await t.proxy.query('BEGIN; CREATE INDEX undone ON t USING tidbit (other); DROP INDEX t_ix; ROLLBACK');
  expect((await indexes()).map(({ name }) => name)).toEqual(['t_ix']);
  for (const sql of [
    'BEGIN',
    'CREATE INDEX brief ON t USING tidbit (other)',
    'ALTER INDEX brief RENAME TO kept',
    'COMMIT',
  ]) {
    await t.proxy.query(sql);
  }
  await t.accelerated('SELECT id FROM t WHERE other = 1');

  const script = 'CREATE TABLE u AS SELECT 1 AS "é"; CREATE INDEX ON u USING tidbit ("é"); SELECT 2';
  const replies = await twins.proxy.exchange(m.query(script));
  expect(replies.filter((line) => line[0] !== 'T')).toEqual([
    'C SELECT 1',
    'C CREATE INDEX',
    'D ["2"]',
    'C SELECT 1',
    'Z I',
  ]);
  expect((await t.same('SELECT count(*) FROM u')).route).toBe('aggregate');

  const failing = 'DROP INDEX "u_é_idx"; SELECT nope';
  await expect(t.proxy.query(failing)).rejects.toMatchObject({ position: String(failing.indexOf('nope') + 1) });
  expect((await indexes()).map(({ name }) => name)).toContain('u_é_idx');
});

test('CONCURRENTLY and IF NOT EXISTS', async () => {
  await t.proxy.query('CREATE INDEX CONCURRENTLY later ON t USING tidbit (other)');
  await until(async () => (await indexes()).every(({ state }) => state === 'ready'));
  await t.accelerated('SELECT id FROM t WHERE other = 1');
  const replies = await twins.proxy.exchange(m.query('CREATE INDEX IF NOT EXISTS later ON t USING tidbit (a)'));
  expect(replies).toEqual(['N NOTICE 42P07 relation "later" already exists, skipping', 'C CREATE INDEX', 'Z I']);
});

test('an index whose build fails does not come to be', async () => {
  const creating = t.proxy.query('CREATE INDEX broken ON t USING tidbit ((100 / other))');
  await expect(creating).rejects.toMatchObject({
    message: 'could not build index "broken"',
    detail: expect.stringMatching(/division/),
  });
  expect((await indexes()).map(({ name }) => name)).toEqual(['t_ix']);
  await t.accelerated('SELECT id FROM t WHERE b = 1');
});

test('only an owner changes an index, and only a reader learns of it', async () => {
  const stranger = await t.connect('proxy', await t.database.createRole());
  for (const sql of ['CREATE INDEX ON t USING tidbit (other)', 'DROP INDEX t_ix', 'REINDEX INDEX t_ix']) {
    await expect(stranger.query(sql)).rejects.toMatchObject({ code: '42501' });
  }
  expect(await indexes(stranger)).toEqual([]);
  expect(JSON.stringify((await stranger.query('EXPLAIN (TIDBIT) SELECT id FROM t WHERE a = 1')).rows)).not.toMatch(
    /Hits|572/,
  );
});

test('Postgres’s own indexes are left alone', async () => {
  for (const sql of ['CREATE INDEX own ON t (a)', 'REINDEX INDEX CONCURRENTLY own', 'ALTER INDEX own RENAME TO mine']) {
    await t.proxy.query(sql);
  }
  await t.proxy.query('DROP INDEX mine, t_ix');
  expect((await t.direct.query("SELECT to_regclass('mine') AS own")).rows).toEqual([{ own: null }]);
  await t.same('DROP INDEX mine');
});

test('definitions outlast the proxy', async () => {
  await t.restart('kill');
  await t.accelerated('SELECT id FROM t WHERE a = 1 AND b = 1');
});

test('EXPLAIN (TIDBIT) shows the class, the index calls, the route and the SQL', async () => {
  expect(
    await explain('SELECT id FROM t WHERE a = 1 AND (b > $1 OR NOT s IN ($2, $$x$$)) AND other = 2', [47, 'red']),
  ).toEqual([
    'Class: simple',
    'Index calls: QAND(QEQ(a, 1), QOR(QGT(b, $1), QNOT(QIN(s, $2, $$x$$))))',
    'Route: rows',
    'Hits: 390',
    expect.stringMatching(/^Rewritten SQL: SELECT id FROM t WHERE .*ctid.*tidbit\.dirty/),
  ]);
  expect(
    await explain('SELECT count(*) FROM t WHERE d BETWEEN $$2024-01-01$$ AND current_date AND a IS NULL'),
  ).toContain('Index calls: QAND(QBETWEEN(d, $$2024-01-01$$, current_date), QNULL(a))');
  expect(await explain('SELECT id FROM t WHERE other = 1')).toContain('Reason: no-index-call');
  await t.same('EXPLAIN (COSTS OFF) SELECT id FROM t WHERE a = 1');
});

describe('tidbit.mode', () => {
  const reason = async () => (await t.same('SELECT id FROM t WHERE id = 1')).reason;

  test('follows SET, SET LOCAL, RESET, savepoints and rollback', async () => {
    const auto = expect.stringMatching(/small-table|native-index/);
    for (const [sql, expected] of [
      ['RESET tidbit.mode', auto],
      ["SET tidbit.mode TO 'OFF'", 'mode-off'],
      ['BEGIN; SET LOCAL tidbit.mode = force', null],
      ['COMMIT', 'mode-off'],
      ['BEGIN', 'mode-off'],
      ['SET tidbit.mode = force; SAVEPOINT s', null],
      ["SELECT set_config('tidbit.mode', 'auto', false)", auto],
      ['ROLLBACK TO s', null],
      ['ROLLBACK', 'mode-off'],
      ['RESET ALL', auto],
    ]) {
      await t.proxy.query(sql);
      expect(await reason(), sql).toEqual(expected);
    }
    expect((await t.proxy.query('SHOW tidbit.mode')).rows).toEqual([{ 'tidbit.mode': 'auto' }]);
  });

  test('is a start-up option, to which RESET returns', async () => {
    const client = await WireClient.open(t.server.url(), { options: `-c search_path=${t.schema} -c tidbit.mode=off` });
    await client.exchange(
      m.query('SET tidbit.mode = force'),
      m.query('DISCARD ALL'),
      m.query('SELECT count(*) FROM t'),
    );
    expect(await client.route()).toBe('pass mode-off');
    client.end();
  });

  test('require makes a pass an error, for SELECTs on indexed tables alone', async () => {
    await t.proxy.query('SET tidbit.mode = require');
    for (const sql of [
      'SELECT id FROM t WHERE other = 1',
      'SELECT id FROM t WHERE a = 1 FOR UPDATE',
      'SELECT 1; TABLE t',
    ]) {
      await expect(t.proxy.query(sql), sql).rejects.toMatchObject({ code: '0A000' });
      await expect(t.proxy.query(sql.split(';').at(-1)!, []), sql).rejects.toMatchObject({ code: '0A000' });
    }
    for (const sql of [
      'SELECT count(*) FROM t',
      'SELECT 1 AS t',
      'UPDATE t SET a = a WHERE id = 1',
      'SELECT nope FROM t WHERE a = 1',
    ]) {
      await t.same(sql);
    }
  });
});

test('SHOW tidbit.stats counts by route and reason', async () => {
  const count = async (name: string) =>
    Number(
      (await t.proxy.query('SHOW tidbit.stats')).rows.find((row) => (row.reason ?? row.route) === name)?.count ?? 0,
    );
  const before = [await count('aggregate'), await count('row-locks')];
  for (const sql of ['SELECT count(*) FROM t', 'SELECT sum(a) FROM t', 'SELECT FROM t LIMIT 1 FOR SHARE'])
    await t.proxy.query(sql);
  expect([await count('aggregate'), await count('row-locks')]).toEqual([before[0] + 2, before[1] + 1]);
});
