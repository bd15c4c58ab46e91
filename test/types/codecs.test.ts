import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { decodeArray, encodeArray, parseArrayText } from '../../src/types/array.js';
import { decodeNumeric, encodeNumeric, formatNumeric, formatScaled } from '../../src/types/numeric.js';
import { arrayOf, elementOf, Oid } from '../../src/types/oid.js';
import { decodeTids, encodeTids } from '../../src/types/tid.js';
import { asBytes, SEED, useOracle } from './oracle.js';

const oracle = useOracle();
const RUNS = { seed: SEED, numRuns: 150 };

test("oids are the catalog's", async () => {
  for (const [name, oid] of Object.entries(Oid).filter(([name]) => !name.endsWith('Array'))) {
    const [row] = await oracle.rows('SELECT oid, typarray FROM pg_type WHERE typname = $1', [name]);
    expect([oid, arrayOf(oid) ?? 0]).toEqual(row.map(Number));
    expect(elementOf(Number(row[1]))).toBe(name === 'unknown' ? undefined : oid);
    expect(elementOf(oid)).toBeUndefined();
  }
});

describe('numeric', () => {
  test('is encoded and printed as Postgres does', () => {
    const values = fc
      .tuple(fc.oneof(fc.bigInt(-20n, 20n), fc.bigInt()), fc.nat(12))
      .map(([n, zeros]) => n * 10n ** BigInt(zeros));
    return fc.assert(
      fc.asyncProperty(values, fc.nat(30), async (value, scale) => {
        const want = await oracle.evaluate('$1::numeric', [`${value}e-${scale}`]);
        expect(want).toMatchObject({ bytes: encodeNumeric(value, scale), text: formatScaled(value, scale) });
        expect(decodeNumeric(want!.bytes)).toEqual({ value, scale });
      }),
      RUNS,
    );
  });

  test('is read as Postgres reads it, however oddly a client encodes it', () => {
    const digits = fc.array(fc.oneof(fc.constantFrom(0, 0, 9999, 10000), fc.nat(9999)), { maxLength: 4 });
    const sign = fc.constantFrom(0, 0, 0x4000, 0x4000, 0x8000);
    return fc.assert(
      fc.asyncProperty(digits, fc.integer({ min: -4, max: 4 }), sign, fc.nat(12), async (digits, ...header) => {
        const bytes = Buffer.from(Uint16Array.of(digits.length, ...header, ...digits).buffer).swap16();
        const number = decodeNumeric(bytes);
        expect(number && formatNumeric(number)).toBe((await oracle.evaluate('$1::numeric', [bytes]))?.text);
      }),
      RUNS,
    );
  });
});

describe('arrays', () => {
  const item = fc.oneof(
    fc.string({ unit: fc.constantFrom(...'a ,"\\{}\n\tà…') }),
    fc.constantFrom('NULL', 'null', null),
  );

  test('are encoded, decoded and parsed as Postgres prints them', () =>
    fc.assert(
      fc.asyncProperty(fc.array(item), async (texts) => {
        const want = (await oracle.evaluate('$1::text[]', [texts]))!;
        const items = texts.map((text) => (text === null ? null : Buffer.from(text)));
        expect(encodeArray(Oid.text, items)).toEqual(want.bytes);
        expect(decodeArray(want.bytes)).toEqual({ element: Oid.text, items });
        expect(parseArrayText(want.text)).toEqual(texts.map((text) => text && asBytes(text)));
      }),
      RUNS,
    ));

  test('are parsed as Postgres does or not at all, however they are spelled', async () => {
    const token = fc.constantFrom(...'aaà,,,  \v"\\{}', '"b"', '"\\""', '""', 'NULL', 'nUll');
    const spellings = fc
      .tuple(fc.constantFrom('{', ' {', ''), fc.array(token, { maxLength: 7 }), fc.constantFrom('}', '} ', '}x'))
      .map(([opening, tokens, closing]) => opening + tokens.join('') + closing);
    const accepted = [...new Set(fc.sample(spellings, { seed: SEED, numRuns: 8000 }))].filter((text) =>
      parseArrayText(asBytes(text)),
    );
    expect(accepted.length).toBeGreaterThan(200);
    const want = await oracle.table('col', 'text[]', accepted);
    expect(accepted.map((text) => [text, parseArrayText(asBytes(text))])).toEqual(
      want.map(({ bytes }, row) => [
        accepted[row],
        decodeArray(bytes)!.items.map((item) => item?.toString('latin1') ?? null),
      ]),
    );
  });

  test('may be spelled with spaces, and be very long', () => {
    expect(parseArrayText(' { 1 , a b,"c" , NULL } ')).toEqual(['1', 'a b', 'c', null]);
    expect(parseArrayText(`{"${'\\"'.repeat(4e6)}"}`)?.[0]).toHaveLength(4e6);
    expect(parseArrayText(`{${'a '.repeat(1e6)}"}`)).toBeUndefined();
  });

  test('of several dimensions are decoded flat, and not parsed', async () => {
    const { bytes, text } = (await oracle.evaluate(`'{{a,b},{c,d}}'::text[]`))!;
    expect(decodeArray(bytes)?.items.join('')).toBe('abcd');
    expect(parseArrayText(text)).toBeUndefined();
  });

  test('that are cut short, overlong or lie about their size are not decoded', () => {
    const bytes = encodeArray(Oid.text, [Buffer.from('ab'), null, Buffer.from('c')]);
    for (let length = 0; length < bytes.length; length++)
      expect(decodeArray(bytes.subarray(0, length))).toBeUndefined();
    expect(decodeArray(Buffer.concat([bytes, Buffer.of(0)]))).toBeUndefined();
    for (const offset of [0, 4, 12, 20]) {
      expect(decodeArray(Buffer.from(bytes).fill(0xf0, offset, offset + 4))).toBeUndefined();
    }
  });
});

describe('tid arrays', () => {
  test('are encoded and decoded as Postgres does', () =>
    fc.assert(
      fc.asyncProperty(fc.array(fc.tuple(fc.nat(2 ** 32 - 1), fc.nat(65535))), async (tids) => {
        const { bytes } = (await oracle.evaluate('$1::tid[]', [tids.map((tid) => `(${tid})`)]))!;
        const ctids = Float64Array.from(tids, ([block, offset]) => block * 65536 + offset);
        expect(encodeTids(ctids)).toEqual(bytes);
        expect(decodeTids(bytes)).toEqual(ctids);
      }),
      RUNS,
    ));

  test.each([`'{"(0,1)",NULL}'::tid[]`, `'{{"(0,1)"},{"(0,2)"}}'::tid[]`, `'{abcdef}'::text[]`])(
    'refuse %s',
    async (sql) => {
      const { bytes } = (await oracle.evaluate(sql))!;
      expect(() => decodeTids(bytes)).toThrow('array of tids');
    },
  );
});
