import { beforeAll, expect, test } from 'vitest';
import { scopesOf } from '../../src/advisor/column-uses.js';
import { SlowStatements } from '../../src/advisor/slow-statements.js';
import { passed } from '../../src/router/outcome.js';
import { loadParser } from '../../src/spoof/parser.js';

beforeAll(loadParser);

/** For each SELECT, its tables and then its uses. `!` marks a column that must equal one value. */
function summary(sql: string): string {
  const scopes = scopesOf(sql).map(({ tables, uses }) => {
    const words = uses.map(
      ({ role, qualifier, name, pinned }) => `${role} ${qualifier ? `${qualifier}.` : ''}${name}${pinned ? '!' : ''}`,
    );
    return `${tables.map(({ name }) => name).join(' ')}: ${words.join(', ')}`.trim();
  });
  return scopes.join(' | ');
}

test.each([
  ['SELECT x FROM t WHERE a = $1 AND (5 < b OR c = 1) AND NOT d', 't: filter a!, filter b, filter c, filter d'],
  [
    "SELECT * FROM t WHERE a IN (1, 2) AND b = ANY ($1) AND c BETWEEN 1 AND 2 AND d LIKE 'x%'",
    't: filter a, filter b, filter c, filter d',
  ],
  ['SELECT * FROM t WHERE a IS NULL AND b IS NOT TRUE AND c > now() - $1', 't: filter a, filter b, filter c'],
  ["SELECT * FROM t WHERE a + 1 = 2 AND md5(b) = '' AND c > d AND e ~ 'x'", 't:'],
  ['SELECT a, b AS x, sum(c) FROM t GROUP BY 1, x HAVING max(d) > 1', 't: group a, group b, aggregate c, aggregate d'],
  ['SELECT count(*) FILTER (WHERE c) FROM t GROUP BY GROUPING SETS ((a, b), ())', 't: group a, group b, filter c'],
  ['SELECT DISTINCT a FROM t', 't: group a'],
  ['SELECT DISTINCT ON (b) a, sum(c) OVER () FROM t ORDER BY b', 't:'],
  ['SELECT a FROM t ORDER BY b DESC, 1 LIMIT 5', 't: sort b, sort a'],
  ['SELECT * FROM t x JOIN u ON x.a = u.id JOIN v USING (k)', 't u v: join x.a, join u.id, join k'],
  ['SELECT * FROM t WHERE a IN (SELECT id FROM u WHERE b = 1)', 't: join a | u: filter b!'],
  ['WITH t AS (SELECT * FROM u WHERE a > 1) SELECT * FROM t WHERE b > 1', ': filter b | u: filter a'],
  ['DECLARE c CURSOR FOR SELECT * FROM s.t WHERE s.t.a > 1', 't: filter t.a'],
  ['SELECT * FROM t WHERE a = 1 FOR UPDATE', ''],
  ['UPDATE t SET a = 1 WHERE b = 2', ''],
  ['SELECT FROM WHERE', ''],
])('%s', (sql, expected) => expect(summary(sql)).toBe(expected));

test('slow statements are bounded, and only reads that an index could help are kept', () => {
  const slow = new SlowStatements();
  const add = (sql: string, outcome = passed('no-indexed-table')) =>
    slow.add(sql, { sql, user: 'ann', outcome, milliseconds: 20 }, 1);
  add('UPDATE t SET a = a');
  add('SELECT a FROM t', passed('serializable'));
  expect(slow.all()).toEqual([]);
  for (let at = 0; at < 1000; at++) add(`SELECT a${at} FROM t`);
  expect(slow.all()).toHaveLength(500);
  for (let at = 0; at < 100; at++) add(`SELECT a${at} ${' '.repeat(100_000)}`);
  expect(slow.all().length).toBeLessThan(25);
});
