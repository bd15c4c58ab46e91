import { beforeEach, expect, test } from 'vitest';
import { useTidbit } from '../support/harness.js';
import { m } from '../support/wire-client.js';
import { createItems, useTwins } from './fixtures.js';

const t = useTidbit();
const twins = useTwins(t);
beforeEach(() => createItems(t));

const STATEMENTS = [
  'SELECT count(*) FROM t',
  'SELECT DISTINCT 1 FROM t WHERE a = -5',
  "SELECT 'x', count(*) FROM t WHERE a = -5 GROUP BY 1",
  'SELECT max(1), count(DISTINCT 1), sum(CASE WHEN f THEN 1 ELSE 0 END) FROM t WHERE a = -5',
  'SELECT f, sum(CASE WHEN f THEN 1 ELSE 0 END), sum(CASE WHEN f THEN 1 END), count(CASE WHEN a = 1 THEN b END) FROM t GROUP BY f ORDER BY f',
  'SELECT a, sum(CASE WHEN a IS NULL THEN a ELSE 0 END), sum(CASE WHEN a > 2 THEN big ELSE 0 END) FROM t GROUP BY a ORDER BY a',
  'SELECT a, count(id) AS other, sum(b) AS big FROM t GROUP BY a ORDER BY other DESC, big',
  'SELECT count(*)::int, avg(a)::text FROM t WHERE ((f AND (a, b) IN ((1, 1), (2, 2))))',
  'SELECT count(*) AS n FROM (SELECT * FROM t WHERE s LIKE $$r/_$$ || $$%$$ ESCAPE $$/$$) x LIMIT 1',
  `SELECT COUNT(1) AS "__count" FROM t WHERE NOT (s = 'red')`,
  'SELECT count(*), count(a), sum(a), avg(b), avg(big), min(d), max(big), sum(big), min(s) FROM t WHERE b > 10',
  'SELECT count(*), sum(a), avg(a), max(a), count(DISTINCT b) FROM t WHERE b = 999',
  'SELECT a, count(*) FROM t WHERE b = 999 GROUP BY a',
  'SELECT a, count(*), count(a), sum(a) FROM t GROUP BY a ORDER BY a',
  'SELECT f, s, a AS n, count(*) FROM t WHERE b < 25 GROUP BY 1, t.s, n ORDER BY 3 DESC, 2, 1 NULLS FIRST LIMIT 30 OFFSET 2',
  'SELECT s, count(*) AS n FROM t GROUP BY s HAVING count(*) > 10 ORDER BY n DESC, s LIMIT 3',
  'SELECT count(*) FROM t GROUP BY d ORDER BY count, d LIMIT 5',
  'SELECT count(DISTINCT b), count(*) FILTER (WHERE f), sum(b) FILTER (WHERE s LIKE $$r%$$), bool_or(f) FROM t WHERE a = 2',
  'SELECT DISTINCT s FROM t WHERE a = 2 ORDER BY s',
  'SELECT DISTINCT a % 2, upper(s) FROM t ORDER BY 1, 2',
  "SELECT date_trunc('month', d) AS month, round(avg(b), 2), coalesce(sum(a), 0) + 1 FROM t GROUP BY month ORDER BY 1",
  'SELECT a, f, grouping(a, f), count(*) FROM t GROUP BY ROLLUP (a, f) ORDER BY 3, 1, 2',
  'SELECT a, 100 * count(*) / sum(count(*)) OVER (), rank() OVER (ORDER BY max(id)) FROM t GROUP BY a ORDER BY a',
  'SELECT id, count(*) FROM t GROUP BY id ORDER BY id',
  'SELECT 1 FROM t WHERE a = 1 HAVING count(*) > 5',
  'SELECT count(*) FROM (SELECT t.id, 1 AS one, other FROM t WHERE a = 1 ORDER BY other) AS sub',
  'SELECT count(*) FROM (SELECT * FROM t WHERE a = 1 LIMIT 600 OFFSET 30) AS sub',
  'SELECT count(*) FROM (SELECT FROM t LIMIT 9) AS sub',
];

async function expectAggregates() {
  for (const sql of STATEMENTS) {
    await twins.takes('aggregate', m.query(sql)).catch((error) => Promise.reject(new Error(sql, { cause: error })));
    await twins.takes('aggregate', m.run(sql, { resultFormats: [1] }), m.sync);
  }
}

test('results equal Postgres’s byte for byte, in text and binary', expectAggregates);

test('and so they do under writes that the index has not seen', async () => {
  const writes = `
    DELETE FROM t WHERE a = 1 AND d > '2024-10-01'; UPDATE t SET a = NULL, s = 'rose' WHERE id % 97 = 0;
    INSERT INTO t (id, a, s, big) VALUES (-1, 42, 'new', 9223372036854775807), (-2, 2, NULL, 9223372036854775807)`;
  // Both connections make the same changes in turn, as they would block each other.
  const replies = [];
  for (const client of [twins.direct, twins.proxy]) {
    await client.exchange(m.query(`BEGIN; SET LOCAL tidbit.mode = require; ${writes}`));
    replies.push(
      await client.exchange(...STATEMENTS.flatMap((sql) => [m.query(sql), m.run(sql, { resultFormats: [1] }), m.sync])),
    );
    await client.exchange(m.query('ROLLBACK'));
  }
  expect(replies[1]).toEqual(replies[0]);
  expect(replies[1].join()).not.toMatch(/E ERROR/);
  await t.direct.query(writes);
  await expectAggregates();
});

test('what the index cannot give exactly takes the rows route', async () => {
  for (const sql of [
    'SELECT sum(other) FROM t WHERE a = 1',
    'SELECT stddev(b), sum(b::float8) FROM t WHERE a = 1',
    "SELECT string_agg(s, '' ORDER BY id) FROM t WHERE b = 1",
    'SELECT count(*) FILTER (WHERE other = 1) FROM t WHERE a = 1',
    'SELECT DISTINCT a, count(*) OVER () FROM t WHERE b = 1',
    'SELECT b AS other, count(*) FROM t WHERE b = 1 GROUP BY other, b',
    'SELECT id, s FROM t WHERE b = 1 GROUP BY id',
    'SELECT count(t), count(NULL) FROM t WHERE b = 1',
    'SELECT count(*) FROM (SELECT DISTINCT other FROM t WHERE b = 1) x',
  ]) {
    expect(await t.same(sql), sql).toMatchObject({ route: 'rows' });
  }
});

test('a NOT NULL column is counted without being indexed, for as long as it is NOT NULL', async () => {
  await t.direct.query('ALTER TABLE t ALTER other SET NOT NULL');
  await t.accelerated('SELECT count(other) FROM t WHERE a = 1', undefined, 'aggregate');
  await t.direct.query('ALTER TABLE t ALTER other DROP NOT NULL; UPDATE t SET other = NULL WHERE b = 1');
  await t.accelerated('SELECT count(other) FROM t WHERE a = 1', undefined, 'rows');
});

test('a statement prepared before a change of type does not lend its parameter types to a new one', async () => {
  const text = 'SELECT count(*) FROM t WHERE d < $1';
  await t.accelerated({ name: 'old', text }, ['2024-02-01']);
  await t.direct.query('ALTER TABLE t ALTER d TYPE timestamp');
  await t.accelerated({ name: 'old', text }, ['2024-02-01 12:00']);
  await t.accelerated(text, ['2024-02-01 12:00']);
});

test('an aggregate of the user’s own is not mistaken for a plain function', async () => {
  await t.direct.query("CREATE AGGREGATE total(int) (sfunc = int4pl, stype = int, initcond = '0')");
  for (const call of ['total(a)', 'bit_xor(a)', 'corr(a, b)::numeric(5, 3)']) {
    await t.accelerated(`SELECT ${call}, count(*) FROM t WHERE b = 1`, undefined, 'rows');
    await t.accelerated(`SELECT ${call} FROM t WHERE f LIMIT 1`, undefined, 'rows');
  }
});

test('numeric sums keep their scale, and equal values with two spellings are left to Postgres', async () => {
  await t.direct.query(`
    CREATE TABLE n (k int, fixed numeric(9, 2), free numeric, x float8);
    INSERT INTO n VALUES (1, 1.5, 1.50, 0), (1, -2, 2.125, 1.5), (2, 'NaN', 'NaN', 'NaN'), (2, 1, 3, 2), (3, NULL, 1.5, '-0')`);
  await t.proxy.query('CREATE INDEX ON n USING tidbit (k, fixed, free, x)');
  const sums =
    'SELECT k, sum(fixed), avg(fixed), sum(free), avg(free) FILTER (WHERE x > 1) FROM n GROUP BY k ORDER BY k';
  await twins.takes('aggregate', m.query(sums));
  await twins.takes('aggregate', m.run(sums, { resultFormats: [1] }), m.sync);
  await twins.takes('aggregate', m.query('SELECT k, sum(fixed), max(fixed) FROM n GROUP BY k ORDER BY 2, k'));
  await t.accelerated('SELECT min(free), min(x), max(x) FROM n WHERE k < 3', undefined, 'aggregate');
  for (const rest of [
    'min(free) FROM n',
    'min(x) FROM n',
    'sum(x) FROM n',
    'DISTINCT free FROM n',
    'DISTINCT x FROM n',
  ]) {
    await t.accelerated(`SELECT ${rest} WHERE k > 0`, undefined, 'rows');
  }
  for (const column of ['free', 'x']) await t.accelerated(`SELECT k FROM n ORDER BY ${column}, k DESC LIMIT 1`);
});

test('a role that may not read the table gets Postgres’s error, straight after SET ROLE or REVOKE', async () => {
  const [role, sql] = [await t.database.createRole(), 'SELECT count(*) FROM t WHERE a = 1'];
  const owner = await t.connect('direct');
  await t.accelerated(sql);
  await t.both(`SET ROLE ${role}`);
  await expect(t.proxy.query(sql)).rejects.toMatchObject({ code: '42501', message: 'permission denied for table t' });
  await owner.query(`GRANT SELECT ON t TO ${role}`);
  await t.accelerated(sql, undefined, 'aggregate');
  await owner.query(`REVOKE SELECT ON t FROM ${role}`);
  await expect(t.proxy.query(sql)).rejects.toMatchObject({ code: '42501', message: 'permission denied for table t' });
  await owner.query(`GRANT SELECT ON t TO ${role}`);
  await t.accelerated(sql, undefined, 'aggregate');
  await owner.query('ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON t USING (b = 1)');
  expect((await t.same(sql)).route).toBe('pass');
});

test('a cursor over an aggregate is described as the original would be', async () => {
  await twins.run('BEGIN ISOLATION LEVEL REPEATABLE READ');
  await twins.takes(
    'aggregate',
    m.run('DECLARE c1 CURSOR FOR SELECT a, count(*) FROM t WHERE b = $1 GROUP BY 1 ORDER BY 1', { values: ['3'] }),
    m.sync,
  );
  await twins.run('FETCH 2 FROM c1');
  await twins.same([m.run('FETCH 100 FROM c1', { resultFormats: [1] }), m.sync]);
  await twins.run('/* traced */ FETCH 1 c1 -- again');
  await twins.run('CLOSE ALL');
  await twins.takes('rows', m.query('DECLARE c1 SCROLL CURSOR FOR SELECT other, big FROM t WHERE b = 3'));
  await twins.run('FETCH 3 FROM c1; FETCH BACKWARD 1 FROM c1');
  await twins.run('FETCH LAST FROM c1');
  await twins.run('DECLARE c1 CURSOR FOR SELECT count(*) FROM t');
});

test('a cancel request that finds the engine at work ends the statement', async () => {
  await t.direct.query(
    'INSERT INTO t (id, big) SELECT -i, i::bigint * 7919 % 1000003 FROM generate_series(1, 150000) i',
  );
  await t.proxy.query('REINDEX INDEX t_ix');
  await twins.proxy.exchange(m.query('BEGIN'));
  const heavy = Array.from({ length: 200 }, (_, n) => `sum(big) FILTER (WHERE big > ${n})`).join(' + ');
  let ended = false;
  const replies = twins.proxy
    .exchange(m.query(`SELECT max(id), ${heavy} FROM t GROUP BY big ORDER BY 1 LIMIT 1`))
    .finally(() => (ended = true));
  while (!ended) await twins.proxy.cancel();
  expect((await replies).slice(-2)).toEqual([expect.stringMatching(/^E ERROR 57014/), 'Z E']);
});
