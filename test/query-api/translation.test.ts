import fc from 'fast-check';
import pg from 'pg';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { DIALECTS, type Dialect } from '../../src/query-api/dialects/scanner.js';
import { translate } from '../../src/query-api/dialects/translate.js';
import { xpathToSql } from '../../src/query-api/xpath.js';
import { createDatabase, type Database } from '../support/database.js';

let database: Database;
let client: pg.Client;
beforeAll(async () => {
  database = await createDatabase();
  client = await database.connect();
  await client.query(`CREATE TABLE t AS SELECT row_number() OVER () AS id, a, b, s, s AS "Odd name"
    FROM unnest('{-1,0,2,NULL}'::numeric[]) a, unnest('{-2,1,2,NULL}'::numeric[]) b,
      unnest(ARRAY['x', 'x%', 'a\\x', 'it''s', NULL]) s`);
});
afterAll(() => database.drop());

const rowsOf = async (text: string, values: unknown[] = []) =>
  (await client.query({ text, values, rowMode: 'array' })).rows;

/** An expression as the caller writes it, with the fewest parentheses, and as `oracle`, with all of them. */
interface Expression {
  text: string;
  oracle: string;
  level: number;
}
const [OR, AND, NOT, TEST, SUM, PRODUCT, SIGN, ATOM] = Array(8).keys();

const atom = (text: string, oracle = text): Expression => ({ text, oracle, level: ATOM });

/** Fills each `#` of a pattern with an operand, which needs parentheses below the level that is given for it. */
function form(pattern: string, level: number, operands: [fc.Arbitrary<Expression>, number][], oracle = pattern) {
  const fill = (template: string, parts: string[]) => template.replace(/#/g, () => parts.shift()!);
  return fc.tuple(...operands.map(([operand]) => operand)).map((parts) => ({
    text: fill(
      pattern,
      parts.map(({ text, level }, index) => (level < operands[index][1] ? `(${text})` : text)),
    ),
    oracle: `(${fill(
      oracle,
      parts.map((part) => part.oracle),
    )})`,
    level,
  }));
}
const infix = (operator: string, level: number, operand: fc.Arbitrary<Expression>, least = level) =>
  form(`# ${operator} #`, level, [
    [operand, least],
    [operand, level + 1],
  ]);
const COMPARISONS = ['=', '!=', '<', '<=', '>', '>='];
const leaf = fc.constantFrom(...['a', 'b', 'a', 'b', '0', '1', '2.5', '9007199254740993'].map((text) => atom(text)));

describe.each(DIALECTS)('%s', (dialect) => {
  test('grouping and precedence survive', async () => {
    const { condition } = fc.letrec<{ value: Expression; condition: Expression }>((tie) => {
      const [value, condition] = [tie('value'), tie('condition')];
      const sum: [typeof value, number] = [value, SUM];
      return {
        value: fc.oneof(
          { maxDepth: 3 },
          { arbitrary: leaf, weight: 4 },
          infix('+', SUM, value),
          infix('-', SUM, value),
          form('# * #', PRODUCT, [
            [value, PRODUCT],
            [value, ATOM],
          ]),
          form('# % 3', PRODUCT, [[value, PRODUCT]]),
          form('- #', SIGN, [[value, SIGN]]),
          form('coalesce(#, #)', ATOM, [sum, sum]),
          form('CASE WHEN # THEN # ELSE # END', ATOM, [[condition, OR], sum, sum]),
        ),
        condition: fc.oneof(
          { maxDepth: 3 },
          fc.oneof(
            ...COMPARISONS.map((operator) => infix(operator, TEST, value, SUM)),
            ...['IS NULL', 'IS NOT NULL'].map((words) => form(`# ${words}`, TEST, [sum])),
            ...['BETWEEN # AND #', 'NOT BETWEEN # AND #', 'IN (#, #)', 'NOT IN (#, #)'].map((words) =>
              form(`# ${words}`, TEST, [sum, sum, sum]),
            ),
          ),
          infix('OR', OR, condition),
          infix('AND', AND, condition),
          form('NOT #', NOT, [[condition, NOT]]),
        ),
      };
    });
    // Both sides overflow alike only if their constants are numeric.
    const numeric = (sql: string) => sql.replaceAll('9007199254740993', '9007199254740993.0');
    await fc.assert(
      fc.asyncProperty(condition, async ({ text, oracle }) => {
        const sql = translate(numeric(`SELECT id FROM t WHERE ${text} ORDER BY id`), dialect);
        expect(await rowsOf(sql), sql).toEqual(await rowsOf(numeric(`SELECT id FROM t WHERE ${oracle} ORDER BY id`)));
      }),
      { seed: 11, numRuns: 150 },
    );
  });

  test('strings and names stay text', async () => {
    const piece = fc.constantFrom(...`' " \` [ ] \\ -- /* */ # ? $1 $& ; ( p0 é😀 %`.split(' '), ' ', '\n');
    const text = fc.array(piece, { minLength: 1, maxLength: 8 }).map((pieces) => pieces.join(''));
    const [open, close] = { mysql: '``', transactsql: '[]', db2: '""' }[dialect];
    await fc.assert(
      fc.asyncProperty(text, text, async (value, name) => {
        const string = `'${value.replace(dialect === 'mysql' ? /['\\]/g : /'/g, '$&$&')}'`;
        const sql = `SELECT ${string} AS ${open}${name.replaceAll(close, close + close)}${close} /* ' */ -- '`;
        expect((await client.query(translate(sql, dialect))).rows).toEqual([{ [name]: value }]);
      }),
      { seed: 12, numRuns: 100 },
    );
  });

  test.each([
    'SELECT -9007199254740993, 0.10000000000000000000010, 1e3, NULL, TRUE, 1 - -1',
    `SELECT DISTINCT t.a AS x, public.t.b y, DATE '2020-02-29' FROM public.t ORDER BY 1 DESC, y ASC`,
    'SELECT a, count(*), count(DISTINCT b), sum(b) / 2 FROM t GROUP BY a HAVING max(b) > 1 OR a = 0 AND a = 1 ORDER BY a',
    'SELECT count(*) FROM t x INNER JOIN t y ON x.id = y.id LEFT OUTER JOIN t z ON z.id = y.a OR z.id = 9 AND x.b = 1',
    'SELECT x.a, y.b FROM t x, t y WHERE x.id = y.id GROUP BY x.a, y.b ORDER BY 1, 2',
    'SELECT count(*) FROM t x RIGHT JOIN t y ON x.id = y.a, t z WHERE z.id = 1',
    'SELECT count(*) FROM t x FULL JOIN t y USING (id, a) CROSS JOIN (SELECT 1 AS one FROM t) z',
    'SELECT x.* FROM t AS x WHERE NOT EXISTS (SELECT * FROM t WHERE a = x.b) AND id IN (SELECT id + 1 FROM t) ORDER BY id',
    `SELECT CASE a WHEN 0 THEN 'zero' END, CAST(a + 1 AS DECIMAL(5, 2)), (SELECT max(id) FROM t) FROM t ORDER BY id`,
    `SELECT id FROM t WHERE s LIKE 'x!%' ESCAPE '!' OR upper(s) NOT LIKE '%X%' AND a = 0 ORDER BY id;`,
    `SELECT ${'abs(('.repeat(15)}a${'))'.repeat(15)} FROM t ORDER BY id`,
    `SELECT count(*) FROM t WHERE id IN (${[...Array(3000).keys()]})`,
  ])('standard SQL %#', async (sql) => {
    expect(await rowsOf(translate(sql, dialect))).toEqual(await rowsOf(sql));
  });

  test.each([
    ['DELETE FROM t', 'DELETE'],
    ['SELECT 1; SELECT 2', 'a second statement'],
    ['SELECT a INTO u FROM t', 'INTO'],
    ['SELECT a FROM t FOR UPDATE', 'FOR'],
    ['SELECT * FROM t NATURAL JOIN u', 'NATURAL'],
    ['SELECT sum(a) OVER () FROM t', 'OVER'],
    ['SELECT pg_sleep(1)', 'the function PG_SLEEP'],
    ['SELECT CAST(a AS xml) FROM t', 'CAST to XML'],
    ['SELECT 0x1F', 'the number "0x1F"'],
    [`SELECT x'1F'`, 'the literal prefix "x"'],
    ['SELECT @@version', 'the variable "@@version"'],
    ['SELECT a ^ b FROM t', 'the character "^"'],
    ['SELECT a FROM t LIMIT 1 + 1', 'the clause "LIMIT n + n"'],
    [`SELECT ${'('.repeat(40)}1${')'.repeat(40)}`, 'nests more than 32'],
    [`SELECT ${'1,'.repeat(20_000)}1`, 'more than 20000 tokens'],
    ['SELECT (a ORDER BY b FROM) FROM t', 'syntax error'],
    ['SELECT a FROM t WHERE a = = 1', 'syntax error: unexpected ='],
    [`SELECT 'a`, 'not closed'],
    ['SELECT (1', 'expected )'],
    ['SELECT a.', 'expected a name'],
  ])('refusal %#', (sql, message) => {
    expect(() => translate(sql, dialect)).toThrow(message);
  });
});

test.each<[Dialect, string, string, unknown[]?]>([
  ['mysql', 'SELECT `Odd name` FROM T ORDER BY ID LIMIT 3, 2', 'SELECT s FROM t ORDER BY id LIMIT 2 OFFSET 3'],
  ['mysql', 'SELECT id FROM t ORDER BY id LIMIT ?, ?', 'SELECT id FROM t ORDER BY id LIMIT $2 OFFSET $1', [5, 2]],
  ['mysql', `SELECT "a\\"\\n""", 1--1, IFNULL(NULL, 2) # ?`, `SELECT E'a"\\n"', 2, 2`],
  ['mysql', `SELECT DISTINCT s FROM t WHERE s LIKE 'x\\%'`, `SELECT 'x%'`],
  ['mysql', `SELECT CAST('12' AS SIGNED) AS 'n' /* /* */`, `SELECT 12`],
  ['transactsql', `SELECT DISTINCT TOP (@p1) ISNULL(a, 7) FROM t ORDER BY 1 DESC`, 'VALUES (7), ($1::int)', [2]],
  ['transactsql', 'SELECT id FROM t ORDER BY id OFFSET 2 ROWS FETCH NEXT 1 ROWS ONLY', 'SELECT 3'],
  ['transactsql', 'SELECT (SELECT TOP 1 id FROM t ORDER BY id DESC) /* /* */ */', 'SELECT 80'],
  ['transactsql', `SELECT DISTINCT s FROM t WHERE s LIKE N'a\\x'`, `SELECT 'a\\x'`],
  ['db2', `SELECT DISTINCT "S" || '!' FROM "T" WHERE s LIKE ?`, `SELECT $1 || '!'`, ['a\\x']],
  ['db2', 'SELECT id, CURRENT DATE FROM t ORDER BY id FETCH FIRST ROW ONLY', 'SELECT 1, current_date'],
  ['db2', 'SELECT id FROM t ORDER BY id OFFSET 79 ROWS', 'SELECT 80'],
])('%s: %s', async (dialect, sql, oracle, values) => {
  expect(await rowsOf(translate(sql, dialect), values)).toEqual(await rowsOf(oracle, values));
});

test.each<[Dialect, string, string]>([
  ['mysql', 'SELECT a || b FROM t', 'the operator "||"'],
  ['mysql', 'SELECT a XOR b FROM t', 'XOR'],
  ['mysql', 'SELECT 1 /*! + 1 */', 'an executable comment'],
  ['transactsql', 'SELECT a = b FROM t', 'alias = expression'],
  ['transactsql', 'SELECT a / -b * 2 FROM t', 'a sign in the middle'],
  ['transactsql', 'SELECT TOP 5 PERCENT a FROM t', 'PERCENT'],
  ['transactsql', `SELECT a FROM t WHERE s LIKE '[a-c]%'`, 'in a LIKE pattern'],
  ['db2', 'SELECT a + b || s FROM t', 'beside arithmetic'],
  ['db2', 'SELECT a + 1 DAY FROM t', 'the duration DAY'],
])('%s refuses %s', (dialect, sql, message) => {
  expect(() => translate(sql, dialect)).toThrow(message);
});

describe('XPath', () => {
  const idsOf = async (xpath: string, values?: unknown[]) => (await rowsOf(xpathToSql(xpath), values)).flat();

  test('filters have two truth values, and "and" binds tighter than "or"', async () => {
    const string = fc.constantFrom('x', '%', '_', '\\', "'", '', 'x%', '"]');
    const search = (name: string, oracle: string) =>
      string.map((text) =>
        atom(
          `${name}(s, '${text.replaceAll("'", "''")}')`,
          `(strpos(coalesce(s, ''), ${pg.escapeLiteral(text)}) ${oracle})`,
        ),
      );
    const operand: [typeof leaf, number] = [leaf, ATOM];
    const { filter } = fc.letrec<{ filter: Expression }>((tie) => ({
      filter: fc.oneof(
        { maxDepth: 4 },
        fc.oneof(
          ...COMPARISONS.map((sign) => form(`#${sign}#`, TEST, [operand, operand], `coalesce(# ${sign} #, false)`)),
          form('a = (#, #)', TEST, [operand, operand], 'coalesce(a IN (#, #), false)'),
          fc.constantFrom(atom('@b', '(b IS NOT NULL)'), atom('false()', 'false')),
          search('contains', '> 0'),
          search('starts-with', '= 1'),
        ),
        infix('or', OR, tie('filter')),
        infix('and', AND, tie('filter')),
        form('not(#)', ATOM, [[tie('filter'), OR]]),
      ),
    }));
    await fc.assert(
      fc.asyncProperty(filter, async ({ text, oracle }) => {
        expect(await idsOf(`/t[${text}]/id`)).toEqual((await rowsOf(`SELECT id FROM t WHERE ${oracle}`)).flat());
      }),
      { seed: 13, numRuns: 300 },
    );
  });

  test('paths', async () => {
    expect(await idsOf(' count(/public:t[a = -1 or a = 0][s = "it\'s"]) ')).toEqual(['8']);
    expect(await idsOf('/t[id = $1]/(a | @b)', [1])).toEqual(['-1', '-2']);
    expect(await idsOf('/t[id=1]/*')).toEqual(['1', '-1', '-2', 'x', 'x']);
  });

  test.each([
    ['//t', 'the descendant axis'],
    ['/t/child::a', 'an axis'],
    ['/t[3]', 'selecting by position'],
    ['/t[last()]', 'the function last()'],
    ['/t[a + 1 = 2]', 'arithmetic'],
    [`/t[s = 'x]`, 'at character 8'],
    ['/t; DROP TABLE t', 'expected the end'],
    ['', 'expected "/"'],
    [`/t[${'not('.repeat(40)}`, 'nests more than 32'],
  ])('%s is refused', (xpath, message) => {
    expect(() => xpathToSql(xpath)).toThrow(message);
  });
});
