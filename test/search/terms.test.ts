import fc from 'fast-check';
import { beforeEach, expect, test } from 'vitest';
import { useTidbit } from '../support/harness.js';

const t = useTidbit({ setup: 'CREATE EXTENSION fuzzystrmatch' });

beforeEach(async () => {
  await t.direct.query(`
    CREATE TABLE t (id int, k int, name text, body text, vector tsvector, tags text[], numbers int[], lat float8, lon float8);
    INSERT INTO t
    SELECT i, i % 13, (ARRAY['Smith', 'Smyth', 'Jones', NULL])[1 + i % 4],
      (ARRAY['red running shoes', 'shoes that run red', 'blue coat', '', NULL])[1 + i % 5],
      (ARRAY['a:1 b:2', 'b:1A a:2', 'ab c', 'é:1B c:3', '', NULL])[1 + i % 6]::tsvector,
      (ARRAY['{a}', '{a,b}', '{{b,c},{a,a}}', '{a,NULL}', '{"",é}', '{}', NULL])[1 + i % 7]::text[],
      (ARRAY['{1}', '{1,-2}', '{NULL}', '{10,2}', '{}', NULL, '{2}', '{1,2,10}', '{-2}', '{1}', '{2}'])[1 + i % 11]::int[],
      i % 90 / 10.0, i % 71 / 10.0
    FROM generate_series(1, 1500) i`);
  await t.proxy.query(
    "CREATE INDEX ON t USING tidbit (id, k, to_tsvector('english', body), vector, tags, numbers, soundex(name), lat, lon)",
  );
});

const matches = "to_tsvector('english', body) @@";

test('keywords combine with filters, counts, facets and pages', async () => {
  const where = `${matches} websearch_to_tsquery('english', $1) AND k < 9`;
  await t.direct.query("UPDATE t SET body = 'blue shoes' WHERE id < 30");
  for (const words of ['shoe -blue', 'coat or run', 'the', 'nothing']) {
    await t.accelerated(`SELECT count(*) FROM t WHERE ${where}`, [words], 'aggregate');
    await t.accelerated(`SELECT k, count(*) FROM t WHERE ${where} GROUP BY k`, [words], 'aggregate');
    const page = await t.accelerated(`SELECT id, body FROM t WHERE ${where} ORDER BY id DESC LIMIT 5`, [words], 'rows');
    expect(Number(page.hits)).toBeLessThan(30);
  }
});

test('a phrase or a weight narrows the rows, and Postgres rechecks them', async () => {
  const phrase = `${matches} phraseto_tsquery('english', 'running shoes')`;
  expect(await t.same(`SELECT count(*) FROM t WHERE ${phrase}`)).toMatchObject({ route: 'rows', hits: '600' });
  expect(await t.same("SELECT count(*) FROM t WHERE vector @@ 'b:A'")).toMatchObject({ route: 'rows', hits: '500' });
  await t.same(`SELECT count(*) FROM t WHERE NOT ${phrase}`);
});

test('phonetic keys and a radius need nothing of their own', async () => {
  await t.accelerated(
    "SELECT count(*) FROM t WHERE soundex(name) = soundex('Smithe') AND k = 2",
    undefined,
    'aggregate',
  );
  const radius = 'lat BETWEEN 3 AND 5 AND lon BETWEEN 2 AND 4 AND point(lat, lon) <-> point(4, 3) < 1';
  expect(await t.same(`SELECT id FROM t WHERE ${radius}`)).toMatchObject({ route: 'rows', class: 'simple' });
});

test.each(['int2', 'int8', 'date', 'uuid', 'varchar(9)'])('arrays of %s', async (type) => {
  const value = (n: number) => ({ date: `2024-01-0${n}`, uuid: String(n).repeat(32) })[type] ?? String(n);
  await t.direct.query(
    `CREATE TABLE u (items ${type}[]); INSERT INTO u VALUES ('{${value(1)},${value(2)}}'), ('{${value(2)}}'), ('{}'), (NULL)`,
  );
  await t.proxy.query('CREATE INDEX ON u USING tidbit (items)');
  for (const where of [
    `items @> '{${value(1)}}'`,
    `NOT items && '{${value(1)},${value(3)}}'`,
    `'${value(2)}' = ANY (items)`,
  ]) {
    await t.accelerated(`SELECT count(*) FROM u WHERE ${where}`, undefined, 'aggregate');
  }
});

test('grouping or sorting by a column of terms is left to Postgres', async () => {
  await t.accelerated('SELECT tags, count(*), count(vector) FROM t WHERE k = 1 GROUP BY tags', undefined, 'rows');
  await t.accelerated('SELECT id FROM t WHERE k = 1 ORDER BY tags, id LIMIT 3', undefined, 'rows');
  await t.accelerated('SELECT count(*) FROM t WHERE tags IS NULL OR vector IS NOT NULL', undefined, 'aggregate');
});

test('random tests of terms equal Postgres’s', async () => {
  const pick = <T>(...items: T[]) => fc.constantFrom(...items);
  const { tsquery } = fc.letrec<{ tsquery: string }>((tie) => ({
    tsquery: fc.oneof(
      { maxDepth: 3 },
      pick('a', 'b', 'c', 'é', 'z', 'a:*', 'a', 'b', 'b:A', 'é:*B'),
      tie('tsquery').map((query) => `!(${query})`),
      fc
        .tuple(tie('tsquery'), pick('&', '|', '&', '|', '<->', '<2>'), tie('tsquery'))
        .map((parts) => `(${parts.join(' ')})`),
    ),
  }));
  const onArray = (column: string, items: string[]) =>
    fc
      .tuple(fc.subarray([...items, 'NULL']), pick(...items, 'NULL'), pick('@>', '<@', '&&'))
      .chain(([some, one, operator]) => {
        const [array, value] = [`'{${some}}'`, one === 'NULL' ? one : `'${one}'`];
        return pick(
          `${column} ${operator} ${array}`,
          `${array} ${operator} ${column}`,
          `${value} = ANY(${column})`,
          `${value} <> ALL(${column})`,
        );
      });
  const condition = fc.oneof(
    tsquery.map((query) => `vector @@ '${query}'`),
    onArray('tags', ['a', 'b', 'c', 'é', 'z']),
    onArray('numbers', ['1', '2', '-2', '10']),
    pick('k = 1', "'' @@ vector", "tags @> ARRAY['a', 'b']", '2::int8 = ANY(numbers)', 'tags && NULL'),
  );
  const wrapped = fc
    .tuple(condition, pick('(%)', 'NOT (%)', '(%) IS UNKNOWN', '(%) IS NOT FALSE'))
    .map(([inner, form]) => form.replace('%', inner));
  const where = fc.tuple(wrapped, pick('AND', 'OR'), wrapped).map((parts) => parts.join(' '));

  let fromIndex = 0;
  const property = fc.asyncProperty(where, async (text) => {
    if ((await t.same(`SELECT count(*), sum(id) FROM t WHERE ${text}`)).route === 'aggregate') fromIndex++;
  });
  await fc.assert(property, { seed: 3, numRuns: 400, endOnFailure: true });
  expect(fromIndex).toBeGreaterThan(250);
});
