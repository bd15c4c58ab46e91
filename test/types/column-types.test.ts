import { beforeEach, describe, expect, test } from 'vitest';
import type { Key } from '../../src/engine/query.js';
import type { Position } from '../../src/types/column-type.js';
import { columnTypeOf, SUPPORTED_TYPE_NAMES } from '../../src/types/column-types.js';
import { formatScaled } from '../../src/types/numeric.js';
import { Oid } from '../../src/types/oid.js';
import { serverVersion } from '../support/database.js';
import { useOracle, type Value } from './oracle.js';
import { FAMILIES, MOMENTS, NUMBERS } from './samples.js';

const UTC = { timeZone: 'UTC', dateStyle: 'ISO, MDY' };
const oracle = useOracle();
beforeEach(() => oracle.set('UTC'));

async function column(sql: string, texts: string[]) {
  const values = await oracle.table('col', sql, texts);
  const type = columnTypeOf(await oracle.facts('col'))!;
  expect(values.length).toBeGreaterThan(1);
  return { type, values, keys: values.map(({ bytes }) => type.toKey(bytes)) };
}

/** For each row of `right`, how each row of `col` compares with it: `<`, `=` or `>`. `undefined` where that fails. */
async function comparisons(right: string): Promise<(string | undefined)[]> {
  await oracle.client.query(`
    CREATE OR REPLACE FUNCTION compare(chosen int) RETURNS text LANGUAGE plpgsql AS $$
    BEGIN
      RETURN (SELECT string_agg(CASE (l.v < r.v, l.v <= r.v, l.v = r.v, l.v <> r.v, l.v >= r.v, l.v > r.v)::text
                WHEN '(t,t,f,t,f,f)' THEN '<' WHEN '(f,t,t,f,t,f)' THEN '=' WHEN '(f,f,f,t,t,t)' THEN '>' ELSE '!'
              END, '' ORDER BY l.id) FROM col l, ${right} r WHERE r.id = chosen);
    EXCEPTION WHEN numeric_value_out_of_range THEN RETURN NULL;
    END $$`);
  return (await oracle.rows(`SELECT compare(id) FROM ${right} ORDER BY id`)).map(([signs]) => signs ?? undefined);
}

function side(key: Key, { low, high, exact }: Position): string {
  const less = key < low.key || (key === low.key && !low.inclusive);
  const greater = key > high.key || (key === high.key && !high.inclusive);
  return less && greater ? '!' : less ? '<' : greater ? '>' : exact ? '=' : '?';
}

/** Checks every operand against every row of the column, and returns the positions. */
async function checkLocate(sql: string, operandSql: string, texts: string[], timeZone = 'UTC') {
  const { type, values, keys } = await column(sql, texts);
  const operands = await oracle.table('operand', operandSql, texts);
  const settings = await oracle.set(timeZone);
  const expected = await comparisons('operand');
  const wrong: string[] = [];
  const results = operands.map((operand, index) => {
    const position = type.locate(operand, settings);
    const result = { operand, position, fails: expected[index] === undefined };
    if (!position) return result;
    if (result.fails) wrong.push(`${operand.text} is an error`);
    for (const { key } of [position.low, position.high]) {
      if (type.storage === 'integer' ? BigInt.asIntN(64, key as bigint) !== key : typeof key !== 'string') {
        wrong.push(`${operand.text} has the bound ${key}`);
      }
    }
    keys.forEach((key, row) => {
      const [got, want] = [side(key, position), expected[index]?.[row]];
      const agrees = got === '?' || (type.ordered ? got === want : (got === '=') === (want === '='));
      if (!agrees) wrong.push(`${values[row].text} ${want} ${operand.text}, not ${got}`);
    });
    return result;
  });
  expect(wrong.slice(0, 5)).toEqual([]);
  return results;
}

/** The pairs that are left to Postgres altogether. */
function isOpaque(sql: string, operand: string): boolean {
  if (sql.startsWith('varchar')) return operand.includes('bpchar') || operand.startsWith('char');
  return /citext|caseless/.test(sql) || (sql === 'numeric' && operand.startsWith('float'));
}

async function checkKeys(sql: string, texts: string[]) {
  const { type, values, keys } = await column(sql, texts);
  expect(keys.map((key) => type.fromKey(key))).toEqual(values.map(({ bytes }) => bytes));
  expect(new Set(keys.map((key) => typeof key))).toEqual(new Set([type.storage === 'integer' ? 'bigint' : 'string']));

  const signs = await comparisons('col');
  const wrong = keys.flatMap((right, r) =>
    keys.flatMap((left, l) => {
      const sign = signs[r]![l];
      const misordered = type.ordered && sign === '<' && !(left < right);
      const split = type.canonical && sign === '=' && left !== right;
      return misordered || split ? [`${values[l].text} ${sign} ${values[r].text}`] : [];
    }),
  );
  expect(wrong.slice(0, 5)).toEqual([]);

  const { integerWidth, summable } = type;
  if (integerWidth) {
    const read = (bytes: Buffer) => BigInt.asIntN(integerWidth * 8, BigInt(`0x${bytes.toString('hex')}`));
    expect(keys).toEqual(values.map(({ bytes }) => bytes.length === integerWidth && read(bytes)));
  }
  if (summable) {
    const numbers = (keys as bigint[]).filter((key) => key <= (summable.greatest ?? key));
    const total = numbers.reduce((sum, key) => sum + key);
    const sum = await oracle.evaluate(`(SELECT sum(v) FROM col WHERE v::text <> 'NaN')`);
    expect(sum).toMatchObject({ type: Oid[summable.result], text: formatScaled(total, summable.scale) });
  }
}

/** Checks the text of every key that the type is willing to print, and returns the values that it is not. */
async function checkFormat(sql: string, texts: string[], timeZone = 'UTC', dateStyle?: string): Promise<Value[]> {
  const { type, keys } = await column(sql, texts);
  const settings = await oracle.set(timeZone, dateStyle);
  const values = await oracle.values('col');
  const printed = keys.map((key) => type.format(key, settings));
  expect(printed.map((text, row) => text ?? values[row].text)).toEqual(values.map(({ text }) => text));
  return values.filter((_, row) => printed[row] === undefined);
}

for (const { columns, operands, texts } of FAMILIES) {
  describe.each(columns)('%s', (sql) => {
    test('keys are lossless, and sort, group and sum as the type says', () => checkKeys(sql, texts));

    test('prints as Postgres does', async () => {
      const unprinted = await checkFormat(sql, texts);
      if (sql.startsWith('float')) expect(unprinted).toHaveLength((await oracle.values('col')).length);
      else expect(unprinted.filter(({ text }) => !/ BC$|^\d{5,}-/.test(text))).toEqual([]);
    });

    test.each(operands)('compares with %s', async (operand) => {
      const results = await checkLocate(sql, operand, texts);
      const exact = results.map(({ position }) => position?.exact);
      expect(exact).toEqual(results.map(({ fails }) => (fails || isOpaque(sql, operand) ? undefined : true)));
    });

    test('declines values of other types, and malformed ones', async () => {
      const { type, values } = await column(sql, texts);
      expect(type.locate({ type: Oid.oid, bytes: values[0].bytes }, UTC)).toBeUndefined();
      if (/text|char|mood/.test(sql)) return;
      for (const bytes of [Buffer.alloc(0), Buffer.concat([values[0].bytes, Buffer.of(0)])]) {
        expect(type.locate({ type: values[0].type, bytes }, UTC)).toBeUndefined();
      }
    });
  });
}

test.skipIf(serverVersion() < 15).each(['numeric(5,-2)', 'numeric(3,5)', 'numeric(3,402)'])(
  '%s, whose scale lies outside its precision',
  async (sql) => {
    await checkKeys(sql, NUMBERS);
    expect(await checkFormat(sql, NUMBERS)).toEqual([]);
    for (const operand of ['int4', 'numeric', 'float8']) await checkLocate(sql, operand, NUMBERS);
  },
);

describe.each(['America/New_York', 'Asia/Manila', 'Pacific/Kiritimati', 'UTC+167', 'AAA-166BBB'])('in %s', (zone) => {
  test.each(['date', 'timestamp'])('%s leaves the keys near a timestamptz to be rechecked', async (sql) => {
    for (const { operand, position } of await checkLocate(sql, 'timestamptz', MOMENTS, zone)) {
      expect(position?.exact).toBe(operand.text.endsWith('infinity'));
    }
  });

  test.each(['date', 'timestamp'] as const)('timestamptz needs a %s to be cast first', async (operandSql) => {
    for (const { operand, position } of await checkLocate('timestamptz', operandSql, MOMENTS, zone)) {
      expect(position !== undefined).toBe(operand.text.endsWith('infinity'));
    }
    expect(columnTypeOf(await oracle.facts('col'))!.castsFrom).toContain(Oid[operandSql]);
  });
});

test.each(['Etc/UTC', 'GMT', 'Zulu', 'Etc/GMT-0', '0'])('the zone %s is UTC', async (zone) => {
  const results = await checkLocate('timestamp', 'timestamptz', MOMENTS, zone);
  expect(results.filter(({ position }) => !position?.exact)).toEqual([]);
  expect(await checkFormat('timestamptz', ['2001-02-03', '1800-01-01'], zone)).toEqual([]);
});

test.each([
  ['date', 'UTC', 'German'],
  ['timestamp', 'UTC', 'SQL, DMY'],
  ['timestamptz', 'UTC', 'Postgres'],
  ['timestamptz', 'Europe/London', 'ISO'],
])('%s in %s and the %s style is printed by Postgres', async (sql, zone, style) => {
  expect(await checkFormat(sql, ['2001-02-03', '2001-07-03', 'infinity'], zone, style)).toHaveLength(2);
});

test.each(['float4', 'float8'])('%s keeps the sign of a NaN, and sorts it last either way', async (sql) => {
  await oracle.table('col', sql, ['Infinity', '-Infinity', 'NaN']);
  await oracle.client.query('INSERT INTO col (v) SELECT -v FROM col WHERE id = 3');
  const type = columnTypeOf(await oracle.facts('col'))!;
  const values = await oracle.values('col');
  const keys = values.map(({ bytes }) => type.toKey(bytes));
  expect(values[2].bytes).not.toEqual(values[3].bytes);
  expect(keys.map((key) => type.fromKey(key))).toEqual(values.map(({ bytes }) => bytes));
  const sides = values.map((value) => keys.map((key) => side(key, type.locate(value, UTC)!)).join(''));
  expect(sides).toEqual(await comparisons('col'));
});

test.each([
  ['numeric(4,1)', `1000.0`],
  ['numeric(4,1)', `1.00`],
  ['numeric(4,1)', `'Infinity'::numeric`],
  ['char(4)', `'abc'::char(5)`],
])('%s refuses to make a key of %s, as after a change of its modifier', async (sql, expression) => {
  const { type } = await column(sql, ['1', '2']);
  const { bytes } = (await oracle.evaluate(expression))!;
  expect(() => type.toKey(bytes)).toThrow('does not fit');
});

test('every supported type is among those tested', async () => {
  const names = new Set<string>();
  for (const sql of FAMILIES.flatMap(({ columns }) => columns)) {
    await oracle.table('col', sql, []);
    names.add((await oracle.facts('col')).name);
  }
  // The types that hold terms have no keys, and are tested in test/search.
  expect(names).toEqual(new Set(SUPPORTED_TYPE_NAMES.filter((name) => !/^(_|tsvector)/.test(name))));
});

test.each(['point', 'interval', 'public.date'])('%s is not supported', async (sql) => {
  await oracle.client.query('DROP TYPE IF EXISTS public.date CASCADE; CREATE TYPE public.date AS (day int)');
  await oracle.table('col', sql, []);
  expect(columnTypeOf(await oracle.facts('col'))).toBeUndefined();
});
