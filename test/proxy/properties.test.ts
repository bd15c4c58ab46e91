import fc from 'fast-check';
import { beforeAll, beforeEach, expect, test } from 'vitest';
import { connect } from '../support/client.js';
import { useTidbit } from '../support/harness.js';

/** For each column: its type, the values in it, and further operands to compare it with. */
const COLUMNS: Record<string, { type: string; values: string[]; others?: string[]; patterns?: boolean }> = {
  i2: {
    type: 'int2',
    values: ['-32768', '-1', '0', '1', '7', '32767'],
    others: ['1.5', '40000', '-0.5::float8', '1 + 6'],
  },
  i4: { type: 'positive', values: ['1', '2', '3', '50', '2147483647'], others: ['2147483648', '2.0', '0', '3::int8'] },
  i8: {
    type: 'int8',
    values: ['-9223372036854775808', '-9007199254740993', '0', '9007199254740993', '9223372036854775807'],
    others: ['9007199254740992', '9007199254740992::float8', '1e30', "'NaN'::numeric"],
  },
  b: { type: 'bool', values: ['true', 'false'], others: ["'t'", "'off'"] },
  n: {
    type: 'numeric(8, 2)',
    values: ['-1.25', '0', '1.10', '99.99', "'NaN'"],
    others: ['1.1', '1.105', '1', '1.1::float8'],
  },
  nn: {
    type: 'numeric',
    values: ['-1e20', '0.1', '1.0', '1.00', '2', "'NaN'", "'Infinity'"],
    others: ['1', '0.10', '0.1::float4'],
  },
  f4: {
    type: 'float4',
    values: ['0.1', '0', "'-0'", '1.5', "'NaN'", "'-Infinity'"],
    others: ['0.1::float4', '2', "'0.1'"],
  },
  f8: { type: 'float8', values: ['0.1', '0', "'-0'", '1e300', "'NaN'", "'Infinity'"], others: ['0.1::float4', '1'] },
  d: {
    type: 'date',
    values: ["'2024-03-09'", "'2024-03-10'", "'0044-03-15 BC'", "'infinity'", "'2024-11-03'"],
    others: ["'03/10/2024'", "timestamp '2024-03-10 00:00:01'", "timestamptz '2024-03-10 05:00+00'", 'current_date'],
  },
  ts: {
    type: 'timestamp',
    values: ["'2024-03-10 01:30'", "'2024-03-10 02:30'", "'2024-11-03 01:30:00.5'", "'-infinity'"],
    others: ["date '2024-03-10'", "timestamptz '2024-03-10 06:30+00'", "now() - interval '7 days'"],
  },
  tz: {
    type: 'timestamptz',
    values: [
      "'2024-03-10 06:30+00'",
      "'2024-03-10 05:00+00'",
      "'2024-11-03 05:30+00'",
      "'2024-11-03 06:30+00'",
      "'infinity'",
    ],
    others: ["'2024-03-10 01:30'", "'2024-11-03 01:30'", "date '2024-03-10'", "timestamp '2024-03-10 02:30'", 'now()'],
  },
  tm: { type: 'time', values: ["'00:00'", "'12:30:00.25'", "'24:00'"], others: ["'allballs'", "time '1:00 pm'"] },
  u: {
    type: 'uuid',
    values: [
      "'00000000-0000-0000-0000-000000000000'",
      "'c4ca4238-a0b9-2382-0dcc-509a6f75849b'",
      "'ffffffff-0000-0000-0000-000000000000'",
    ],
    others: ["'{C4CA4238A0B923820DCC509A6F75849B}'"],
  },
  e: { type: 'level', values: ["'low'", "'mid'", "'high'"], others: ["'mid'::text::level"] },
  s: {
    type: 'text',
    values: ["''", "'a'", "'A'", "'a '", "'é'", "'it''s'", "'a%'"],
    others: ["'a'::char(3)", "'b'"],
    patterns: true,
  },
  v: {
    type: 'varchar(9) COLLATE "en-x-icu"',
    values: ["'a'", "'B'", "'b'", "'É'", "'z'"],
    others: ["'C'::text", "'b '::bpchar"],
    patterns: true,
  },
  c: {
    type: 'char(3)',
    values: ["''", "'a'", "'a b'", "'é'"],
    others: ["'a  '", "'a '::text", "'a '::varchar"],
    patterns: true,
  },
  ci: { type: 'citext', values: ["'a'", "'A'", "'b'", "'É'"], others: ["'B'", "'a'::text"], patterns: true },
  nd: { type: 'text COLLATE caseless', values: ["'a'", "'A'", "'b'"], others: ["'B'"] },
};
const NAMES = Object.keys(COLUMNS);

const randomValue = (name: string) => {
  const { type, values } = COLUMNS[name];
  const choices = [...values, 'NULL'].map((value) => `(${value})::${type.replace(/ COLLATE.*/, '')}`);
  return `(ARRAY[${choices}])[1 + floor(random() * ${choices.length})]`;
};
const insert = (from: number, to: number) =>
  `INSERT INTO wide SELECT i, ${NAMES.map(randomValue)}, i % 5 FROM generate_series(${from}, ${to}) i`;

const t = useTidbit({
  setup: `
    CREATE EXTENSION citext; CREATE DOMAIN positive AS int CHECK (VALUE > 0); CREATE TYPE level AS ENUM ('low', 'mid', 'high');
    CREATE COLLATION caseless (provider = icu, locale = '@colStrength=secondary', deterministic = false);
    CREATE TABLE wide (id int, ${NAMES.map((name) => `${name} ${COLUMNS[name].type}`)}, other int);
    SELECT setseed(0.5); ${insert(1, 1200)}`,
});

beforeAll(async () => {
  const client = await connect(t.server.url());
  await client.query(`CREATE INDEX ON wide USING tidbit (id, ${NAMES}, upper(s), date_trunc('month', ts))`);
  await client.end();
});
beforeEach(() => t.both("SET TimeZone = 'America/New_York'"));

const pick = <T>(items: T[]) => fc.constantFrom(...items);
const sql = (strings: TemplateStringsArray, ...parts: (fc.Arbitrary<string> | string)[]) =>
  fc
    .tuple(...parts.map((part) => (typeof part === 'string' ? fc.constant(part) : part)))
    .map((texts) => String.raw(strings, ...texts));
const list = (item: fc.Arbitrary<string>, maxLength: number) =>
  fc.array(item, { minLength: 1, maxLength }).map((items) => items.join(', '));
const operator = pick(['=', '=', '<>', '<', '<=', '>', '>=']);
const not = pick(['', 'NOT ']);

const condition = pick(NAMES).chain((name) => {
  const { values, others = [], patterns } = COLUMNS[name];
  const operand = pick([...values, ...others]);
  const item = fc.oneof({ arbitrary: operand, weight: 7 }, { arbitrary: fc.constant('NULL'), weight: 1 });
  const array = pick(values).map((value) => `'{"${value.replace(/^'|'$/g, '')}"}'`);
  return fc.oneof(
    sql`${name} ${operator} ${item}`,
    sql`${operand} ${operator} ${name}`,
    sql`${name} ${not}BETWEEN ${pick(['', 'SYMMETRIC '])}${operand} AND ${item}`,
    sql`${name} ${not}IN (${list(item, 3)})`,
    sql`${name} ${pick(['= ANY', '<> ALL'])} (${array})`,
    sql`${name} IS ${not}${fc.oneof(fc.constant('NULL'), sql`DISTINCT FROM ${item}`)}`,
    patterns
      ? sql`${name} ${pick(['LIKE', 'NOT ILIKE', '~', '~*'])} ${pick(["'a%'", "'_'", "'[ab]'", "'%é'"])}`
      : pick([
          'b',
          'NOT b',
          "upper(s) = 'A'",
          "date_trunc('month', ts) > '2024-03-01'",
          '(i2, i4) < (1, 3)',
          'other = 1',
        ]),
  );
});

const { predicate } = fc.letrec<{ predicate: string }>((tie) => ({
  predicate: fc.oneof(
    { maxDepth: 3 },
    { arbitrary: condition, weight: 3 },
    sql`(${tie('predicate')} ${pick(['AND', 'OR'])} ${tie('predicate')})`,
    sql`${tie('predicate')} ${pick(['AND', 'OR'])} ${tie('predicate')}`,
    sql`NOT (${tie('predicate')})`,
    sql`(${tie('predicate')}) IS ${not}${pick(['TRUE', 'FALSE', 'UNKNOWN'])}`,
  ),
}));

/** Which of several equal spellings stands for a group is Postgres's own choice, so those columns are only counted. */
const PLAIN = NAMES.filter((name) => !['nn', 'f4', 'f8', 'ci', 'nd'].includes(name));
const aggregate = fc.oneof(
  sql`count(${pick(['*', ...NAMES])})`,
  sql`count(DISTINCT ${pick(NAMES)})`,
  sql`${pick(['sum', 'avg'])}(${pick(['i2', 'i4', 'i8', 'n', 'nn'])})`,
  sql`${pick(['min', 'max'])}(${pick(PLAIN.filter((name) => name !== 'b' && name !== 'u'))})`,
);
const aggregates = list(
  fc.oneof({ arbitrary: aggregate, weight: 4 }, sql`${aggregate} FILTER (WHERE ${condition})`),
  3,
);
const direction = sql`${pick(['', ' DESC'])}${pick(['', ' NULLS FIRST', ' NULLS LAST'])}`;
const window = sql`LIMIT ${pick(['1', '7', '40'])} OFFSET ${pick(['0', '3'])}`;

const QUERIES = {
  rows: sql`SELECT id FROM wide WHERE ${predicate}`,
  pages: sql`SELECT id FROM wide WHERE ${predicate} ORDER BY ${list(sql`${pick([...NAMES, 'other'])}${direction}`, 2)}, id ${window}`,
  totals: sql`SELECT ${aggregates} FROM wide WHERE ${predicate}`,
  groups: list(pick([...PLAIN, 'upper(s)', "date_trunc('month', ts)"]), 3).chain(
    (keys) =>
      sql`SELECT ${aggregates}, ${keys} FROM wide WHERE ${predicate} GROUP BY ${keys} ${fc.oneof(
        pick(['', 'HAVING count(*) > 3']),
        sql`ORDER BY count(*)${direction}, ${keys}${direction} ${window}`,
      )}`,
  ),
};

test.each(Object.entries(QUERIES))('random %s equal Postgres’s', async (kind, queries) => {
  const routes: string[] = [];
  const property = fc.asyncProperty(queries, fc.boolean(), async (text, extended) => {
    routes.push((await t.same(text, extended ? [] : undefined)).route);
  });
  await fc.assert(property, { seed: Number(process.env.TIDBIT_TEST_SEED ?? 1), numRuns: 200, endOnFailure: true });
  const wanted = kind === 'rows' || kind === 'pages' ? 'rows' : 'aggregate';
  expect(routes.filter((route) => route === wanted).length / routes.length).toBeGreaterThan(0.6);
});

test('and so they do under a transaction’s own writes', async () => {
  await t.proxy.query(`
    BEGIN; SELECT setseed(0.25); ${insert(2001, 2100)}; DELETE FROM wide WHERE id % 13 = 0;
    UPDATE wide SET ${NAMES.map((name) => `${name} = ${randomValue(name)}`)} WHERE id % 11 = 0`);
  let accelerated = 0;
  const property = fc.asyncProperty(fc.oneof(...Object.values(QUERIES)), async (text) => {
    const results = [];
    for (const mode of ['off', 'force']) {
      await t.proxy.query(`SAVEPOINT s; SET LOCAL tidbit.mode = ${mode}`);
      const rows = await t.proxy.query({ text, rowMode: 'array' }).then(
        (result) => result.rows.map(String),
        () => undefined,
      );
      if (rows && (await t.last()).route !== 'pass') accelerated++;
      results.push(text.includes('ORDER BY') ? rows : rows?.sort());
      await t.proxy.query('ROLLBACK TO s');
    }
    expect(results[1], text).toEqual(results[0]);
  });
  await fc.assert(property, { seed: Number(process.env.TIDBIT_TEST_SEED ?? 1), numRuns: 200, endOnFailure: true });
  expect(accelerated).toBeGreaterThan(150);
});

test('enum values that are added or renamed', async () => {
  const statements = [
    "SELECT count(*) FROM wide WHERE e > 'low'",
    'SELECT e, count(*) FROM wide GROUP BY e ORDER BY e',
  ];
  for (const change of [
    "ALTER TYPE level ADD VALUE 'least' BEFORE 'low'",
    "UPDATE wide SET e = 'least' WHERE id < 9",
    "ALTER TYPE level RENAME VALUE 'low' TO 'x'; ALTER TYPE level RENAME VALUE 'mid' TO 'low'",
  ]) {
    await t.direct.query(change);
    for (const text of statements) await t.accelerated(text, undefined, 'aggregate');
  }
  await t.same("SELECT count(*) FROM wide WHERE e = 'mid'");
});
