import { beforeEach, describe, expect, test } from 'vitest';
import { useTidbit } from '../support/harness.js';
import { createItems } from './fixtures.js';

const t = useTidbit();
beforeEach(() => createItems(t));

describe('index calls', () => {
  test('Boolean queries fetch exactly the rows that match', async () => {
    for (const where of [
      'a = 1 AND b = 2',
      'a = 1 OR b = 2 AND f',
      'NOT (a = 1 OR f) AND b >= 48',
      'a IS NULL AND f IS NOT TRUE AND b <> 3',
      'f IS UNKNOWN AND (a > 3) IS NOT FALSE AND b < 2',
      "3 > b AND a IN (1, 2, NULL) AND d BETWEEN '2024-02-01' AND date '2024-03-01'",
      'a NOT IN (1, NULL)',
      'a NOT BETWEEN SYMMETRIC 5 AND 2 AND b = -0',
      "b = ANY('{1,2}') AND a <> ALL(ARRAY[1, 2])",
      "a <> ALL('{}') AND b = 1",
      'a IS DISTINCT FROM 1 AND s IS NOT DISTINCT FROM NULL AND b = 5',
      "s = 'é' AND b < 1.5 AND big > -9007199254740993",
      "s = E'it\\'s' AND b = $$3$$ AND id < 99999999999",
      "1 = 1 AND true AND s::text = '' AND b = 2 + 2",
      "(d, id) > ('2025-01-30', 2000) AND (a, b) <> (1, 2)",
      "s LIKE 'r_d' AND b % 25 = 0",
      'b = 12345',
    ]) {
      const sql = `SELECT * FROM t WHERE ${where}`;
      const last = await t.same(sql);
      const { rowCount } = await t.direct.query(sql);
      expect(last, where).toMatchObject({ route: 'rows', class: 'boolean', hits: String(rowCount) });
    }
  });

  test('in a simple query the index narrows, and Postgres applies the rest', async () => {
    expect(await t.same('SELECT id FROM t WHERE b = 1 AND other = 3')).toMatchObject({ class: 'simple', hits: '80' });
    expect(await t.same('SELECT id FROM t WHERE (b = 1 OR other = 3) AND a = 2')).toMatchObject({
      route: 'rows',
      class: 'simple',
    });
  });

  test('parameters, also as arrays and inside casts', async () => {
    for (const [where, values] of [
      ['b = ANY($1::int[]) AND big > $2', [[1, 2, 3], '1500000000']],
      [
        'b = ANY($1) AND s = ANY($2)',
        [
          [1, null],
          ['red', 'é', 'NULL'],
        ],
      ],
      ['($1::int IS NULL OR a = $1) AND b = $2', [null, 4]],
      ['($1::int IS NULL OR a = $1) AND b = $2', [2, 4]],
      ['d = $1::text::date AND f = $2', ['Feb 3 2024', 'yes']],
      ['b = $1::float8 AND d < $2::timestamp', ['2', '2024-03-01 00:00:01']],
    ] as const) {
      const last = await t.same(`SELECT id FROM t WHERE ${where}`, [...values]);
      expect(last, where).toMatchObject({ route: 'rows', class: 'boolean' });
    }
  });

  test('statements of one shape get their own answers', async () => {
    for (const n of [1, 2, 30, 2147483648]) await t.accelerated(`SELECT id, ${n} FROM t WHERE b = ${n} /* ${n} */`);
    for (const n of [1, 2]) await t.accelerated(`SELECT a, b FROM t WHERE f ORDER BY ${n}, ${3 - n} LIMIT 5`);
    for (const n of [1, 2]) await t.accelerated(`SELECT id FROM t WHERE 1 = ${n} AND b = 1`);
    for (const n of [10, 50]) await t.accelerated(`SELECT id FROM t WHERE big = 17000051::float(${n})`);
  });

  test('the text around the conditions stays as written', async () => {
    for (const sql of [
      `SELECT x.id AS "Key" FROM ${t.schema}.t AS x WHERE ((x.s = 'it''s') AND (x."b" = 3)) ORDER BY 1 DESC LIMIT 5 OFFSET 2;`,
      "SELECT 'é where' AS w, id FROM t /* WHERE a = 2 /* nested */ */ WHERE s = '' AND b = 4 -- trailing",
      `SELECT ${t.schema}.t.id FROM ONLY ${t.schema}.t WHERE ${t.schema}.t.b=4\r\nAND(t.a)=(((1)))ORDER BY 1`,
      'SELECT t, ctid, row_number() OVER w FROM t WHERE b = 4 AND other IS NOT NULL WINDOW w AS (ORDER BY id)',
      'SELECT other, sum(big) FROM t WHERE b=1 AND big > 1::double precision GROUP BY other',
      'SELECT DISTINCT ON (other) other, id FROM t WHERE b = 1 ORDER BY other, id',
      'SELECT FROM t "where" WHERE "where".b = 1 FETCH FIRST ROW ONLY',
    ]) {
      expect(await t.same(sql), sql).toMatchObject({ route: 'rows' });
    }
  });

  test('a conjunct that guards another still does', async () => {
    await t.direct.query("UPDATE t SET other = NULL WHERE s <> ''; UPDATE t SET s = id WHERE other IS NOT NULL");
    await t.accelerated('SELECT id FROM t WHERE b = 4 AND s::int > 5 AND other > 0');
  });

  test('a condition that depends on a setting is judged afresh', async () => {
    await t.direct.query("UPDATE t SET s = 'cats' WHERE id < 9");
    for (const setting of [
      'default_text_search_config = simple',
      'default_text_search_config = english',
      'transform_null_equals = on',
    ]) {
      await t.both(`SET ${setting}`);
      for (const where of ["s @@ 'cat'", 's = NULL']) await t.accelerated(`SELECT id FROM t WHERE ${where}`);
    }
  });

  test('an operand’s domain can bring a collation', async () => {
    await t.direct.query(`
      CREATE COLLATION caseless (provider = icu, locale = '@colStrength=secondary', deterministic = false);
      CREATE DOMAIN word AS text COLLATE caseless`);
    for (const where of ["s = 'RED'::word", "s = lower('RED'::word)", "s IN ('RED'::word, 'x'::word)"]) {
      await t.same(`SELECT count(*) FROM t WHERE ${where}`);
    }
    await t.same('SELECT count(*) FROM t WHERE s = $1::word', ['RED']);
  });

  test('errors are the server’s, with their positions', async () => {
    for (const sql of [
      "SELECT 'é', missing FROM t WHERE b = 1",
      'SELECT id FROM t WHERE b = 1 ORDER BY nope',
      "SELECT id FROM t WHERE b = 'x'",
      "SELECT id FROM t WHERE b = '99999'",
      'SELECT id FROM t WHERE s = 1',
      'SELECT id FROM t WHERE a',
      'SELECT id / 0 FROM t WHERE b = 1',
      'SELECT id FROM t WHERE b = $1',
      'SELECT id FROM t WHERE b = 1 LIMIT -1',
      'SELECT id FROM t WHERE b = = 1',
      "SELECT id FROM t WHERE s ~ '('",
      'SELECT id, count(*) FROM t WHERE b = 1',
    ]) {
      await expect(t.direct.query(sql), sql).rejects.toThrow();
      await t.same(sql);
    }
  });
});

describe('top-N', () => {
  test('fetches about as many rows as it returns', async () => {
    await t.direct.query('ALTER TABLE t ALTER s TYPE text COLLATE "en-x-icu"');
    for (const rest of [
      'WHERE a > 1 ORDER BY d DESC, id LIMIT 20 OFFSET 10',
      'ORDER BY a NULLS FIRST, id DESC LIMIT 7',
      'WHERE f ORDER BY a DESC NULLS LAST, b, big LIMIT 7',
      'ORDER BY b, d, other, id LIMIT 5',
      'WHERE NOT f ORDER BY s DESC NULLS LAST, id LIMIT 9',
      "WHERE (d, id) < ('2024-06-01', 500) ORDER BY d DESC, id DESC LIMIT 10",
      'ORDER BY big DESC FETCH FIRST 3 ROWS WITH TIES',
      'WHERE a <> 3 LIMIT 4',
    ]) {
      const { hits } = await t.accelerated(`SELECT * FROM t ${rest}`);
      expect(Number(hits), rest).toBeLessThan(80);
    }
    expect(Number((await t.accelerated('SELECT f FROM t ORDER BY f LIMIT 5')).hits)).toBeLessThan(80);
    expect(Number((await t.accelerated('SELECT id FROM t ORDER BY 1 LIMIT $1 OFFSET $2', [5, 6])).hits)).toBeLessThan(
      80,
    );
  });

  test('sorts by the output column that a name means', async () => {
    for (const sql of [
      'SELECT -id AS id FROM t WHERE f ORDER BY id LIMIT 3',
      'SELECT id::text FROM t WHERE f ORDER BY id DESC LIMIT 3',
      'SELECT big AS other FROM t WHERE f ORDER BY other DESC LIMIT 3',
      'SELECT *, -id FROM t WHERE f ORDER BY 9 LIMIT 3',
      'SELECT id, generate_series(1, id % 40 / 39) FROM t WHERE f ORDER BY id LIMIT 9',
      'SELECT t.count FROM t WHERE a > 0 LIMIT 1',
      'SELECT count(*) FROM (SELECT t.count FROM t WHERE a > 0) x',
      'SELECT id, count(*) OVER () FROM t WHERE f ORDER BY id LIMIT 3',
    ]) {
      await t.accelerated(sql);
    }
  });

  test('stays right when the first rows have changed', async () => {
    const sql = 'SELECT id FROM t WHERE a = 1 ORDER BY id LIMIT 10';
    await t.proxy.query('BEGIN');
    for (const bound of [20, 2000]) {
      await t.proxy.query(`DELETE FROM t WHERE id < ${bound}; INSERT INTO t (id, a) VALUES (${-bound}, 1)`);
      const { rows } = await t.proxy.query(sql);
      expect((await t.last()).route).toBe('rows');
      expect(rows).toEqual((await t.proxy.query(`${sql} FOR SHARE`)).rows);
    }
    await t.proxy.query('ROLLBACK');
  });
});

describe('passing through', () => {
  test('each statement says why', async () => {
    await t.direct.query('CREATE VIEW v AS SELECT * FROM t; CREATE TABLE u (t int)');
    for (const [sql, reason] of [
      ['SELECT id FROM v WHERE b = 1', 'no-indexed-table'],
      ['SELECT t FROM u', 'no-indexed-table'],
      ['WITH t AS (SELECT 1 AS b) SELECT * FROM t WHERE b = 1', 'no-indexed-table'],
      ['UPDATE t SET other = other WHERE b = 1', 'not-a-select'],
      ['WITH gone AS (DELETE FROM u RETURNING 1) SELECT id FROM t WHERE b = 1', 'not-a-select'],
      ['SELECT id FROM t WHERE b = 1 FOR UPDATE', 'row-locks'],
      ['SELECT * FROM (SELECT id FROM t WHERE b = 1) x FOR SHARE', 'row-locks'],
      ['SELECT id FROM t WHERE other = 3', 'no-index-call'],
      ['SELECT id FROM t WHERE b = 1 OR other = 3', 'no-index-call'],
      ['SELECT id FROM t WHERE a = b', 'no-index-call'],
      ['SELECT id FROM t WHERE b = (random() * 0)::int', 'no-index-call'],
      ['SELECT id FROM u RIGHT JOIN (VALUES (1)) x ON true LEFT JOIN t ON b = 1 WHERE a IS NULL', 'outer-join'],
      ['SELECT a FROM t AS x (b, a) WHERE b = 1', 'unsupported-shape'],
      ['TABLE t ORDER BY id LIMIT 3', 'no-index-call'],
      [`SELECT set_config('work_mem', '9MB', true) FROM t WHERE id = 1`, 'unsupported-shape'],
      ['SELECT current_query() FROM t WHERE id = 1', 'unsupported-shape'],
      [`SELECT id FROM t WHERE b = ${'('.repeat(500)}1${')'.repeat(500)}`, 'too-complex'],
      [`SELECT id FROM t WHERE b = 1${' + 0'.repeat(1000)}`, 'too-complex'],
      [`SELECT id FROM t WHERE b = 1 /* ${'x'.repeat(200_000)} */`, 'too-complex'],
    ]) {
      await t.passes(sql, reason);
    }
    await t.accelerated('SELECT id FROM t WHERE b = 1');
  });

  test('so does each state of the connection', async () => {
    const sql = "SELECT id + 0 FROM t WHERE b = 1 AND s <> 'a\\b'";
    for (const [enter, reason] of [
      ['BEGIN ISOLATION LEVEL SERIALIZABLE', 'serializable'],
      ["BEGIN; SET LOCAL client_encoding = 'LATIN1'", 'encoding'],
      ['BEGIN; SET LOCAL standard_conforming_strings = off', 'settings'],
      ['BEGIN; CREATE TEMP TABLE t AS SELECT 7 AS id, 1 AS b, $$x$$ AS s', 'other-table'],
    ]) {
      await t.accelerated(sql);
      await t.both(enter);
      await t.passes(sql, reason);
      await t.both('ROLLBACK');
    }
  });

  test('the guard catches what the proxy cannot see', async () => {
    const sql = 'SELECT id + 0 FROM t WHERE b = 1 AND a = 1';
    await t.direct.query(
      `CREATE FUNCTION run(command text) RETURNS void LANGUAGE plpgsql AS 'BEGIN EXECUTE reverse(command); END'`,
    );
    const hidden = (command: string) => t.both(`SELECT run('${[...command].reverse().join('')}')`);
    await t.both('CREATE TEMP TABLE scratch ()');
    await t.accelerated(sql);
    await hidden('CREATE TEMP TABLE t AS SELECT 7 AS id, 1 AS a, 1 AS b');
    await t.passes(sql, 'other-table');
    await hidden('DROP TABLE pg_temp.t');
    await t.accelerated(sql);
    await hidden('SET default_transaction_isolation = serializable');
    await t.passes(sql, 'serializable');
  });

  test('a role with column grants only, or none', async () => {
    const role = await t.database.createRole();
    await t.direct.query(`GRANT SELECT (id, b) ON t TO ${role}`);
    await t.accelerated('SELECT id FROM t WHERE b = 1');
    await t.both(`SET ROLE ${role}`);
    await t.passes('SELECT id FROM t WHERE b = 1', 'privileges');
    await t.passes('SELECT count(*) FROM t WHERE a = 1', 'privileges');
  });

  test('an operator or an aggregate of the user’s own is not taken for the built-in one', async () => {
    await t.both(`SET search_path = ${t.schema}, pg_catalog`);
    const statements = ['SELECT id FROM t WHERE a < 2 AND b = 1', 'SELECT sum(a) FROM t WHERE b = 1'];
    for (const sql of statements) await t.accelerated(sql);
    await t.direct.query(`
      CREATE OPERATOR < (function = int4gt, leftarg = int, rightarg = int);
      CREATE AGGREGATE sum(int) (sfunc = int4larger, stype = int)`);
    for (const sql of statements) await t.same(sql);
    for (const sql of statements) await t.accelerated(sql, undefined, 'rows');
  });

  test('a prepared statement keeps the meaning that its constants had', async () => {
    const statement = { name: 'dated', text: "SELECT id FROM t WHERE d = '02/03/2024'" };
    await t.accelerated(statement, []);
    await t.both("SET DateStyle = 'ISO, DMY'");
    await t.passes(statement, 'settings', []);
    await t.accelerated(statement.text);
  });
});
