import { beforeAll, beforeEach, expect, test } from 'vitest';
import { connect } from '../support/client.js';
import { useTidbit } from '../support/harness.js';

const t = useTidbit({
  setup: `
    CREATE TABLE big (id int PRIMARY KEY, a int, b int, rare int, at int, other int, filler text);
    INSERT INTO big SELECT i, i % 10, i % 101, i % 50021, i, i % 7, repeat('x', 100) FROM generate_series(1, 200000) i;
    CREATE INDEX ON big (rare); CREATE INDEX ON big (at);
    CREATE TABLE small AS SELECT i AS id, i % 10 AS a FROM generate_series(1, 200) i;
    ANALYZE`,
});

beforeAll(async () => {
  const client = await connect(t.server.url());
  await client.query('CREATE INDEX ON big USING tidbit (a, b, rare, at); CREATE INDEX ON small USING tidbit (id, a)');
  await client.end();
});
beforeEach(async () => void (await t.proxy.query('RESET tidbit.mode')));

test.each([
  ['SELECT id FROM big WHERE a = 1 AND b = 2', 'rows'],
  ['SELECT id FROM big WHERE a = 1 AND b = 2 AND other = 3', 'rows'],
  ['SELECT id FROM big WHERE a = 1 AND b = 2 AND at > 10', 'rows'],
  ['SELECT id FROM big WHERE a > 0 ORDER BY b, at LIMIT 5', 'rows'],
  ['SELECT count(*) FROM big WHERE a > 0', 'aggregate'],
  ['SELECT b, count(*) FROM big GROUP BY b', 'aggregate'],
  ['SELECT big.id FROM big JOIN small ON small.id = big.b WHERE small.id = 5 AND big.a = 1', 'rows'],
])('auto accelerates %s', async (sql, route) => {
  expect((await t.same(sql)).route).toBe(route);
});

test.each([
  ['SELECT sum(other) FROM big WHERE a > 0', 'too-many-hits'],
  ['SELECT at, count(*) FROM big GROUP BY at HAVING count(*) > 1', 'too-many-groups'],
  ['SELECT id FROM big WHERE rare = 5 AND a = 5', 'native-index'],
  ['SELECT count(*) FROM big WHERE at BETWEEN 100 AND 120', 'native-index'],
  ['SELECT id FROM big WHERE (rare = 5 OR at = 7) AND a > 0', 'native-index'],
  ['SELECT id FROM big WHERE id = 11 AND a = 1', 'native-index'],
  ['SELECT max(at) FROM big', 'native-index'],
  ['SELECT x.id FROM big x JOIN big y USING (id) WHERE y.id = 11 AND x.a = 1', 'native-index'],
  ['SELECT id FROM big WHERE a = 1 LIMIT 5', 'small-limit'],
  ['SELECT id FROM big WHERE a = 1 ORDER BY at DESC LIMIT 5', 'small-limit'],
  ['SELECT id FROM big WHERE a = 1 ORDER BY id LIMIT 5', 'small-limit'],
  ['SELECT count(*) FROM small WHERE a = 1', 'small-table'],
])('auto passes %s, and force does not', async (sql, reason) => {
  // The second time, the proxy may know the answer without asking the server anything.
  await t.passes(sql, reason);
  await t.passes(sql, reason);
  await t.proxy.query('SET tidbit.mode = force');
  expect((await t.same(sql)).route).not.toBe('pass');
});
