import fc from 'fast-check';
import { expect, test } from 'vitest';
import { numberLiteral, parseText } from '../../src/types/literal.js';
import { Oid } from '../../src/types/oid.js';
import { asBytes, SEED, useOracle } from './oracle.js';
import { decimals, instants, MOMENTS, NUMBERS, STRINGS, TIMES, UUIDS } from './samples.js';

const oracle = useOracle();

/** The spellings, and near misses: each with a character put in, left out or replaced. */
function withTypos(texts: string[]): string[] {
  const typo = fc
    .tuple(fc.constantFrom(...texts), fc.nat(40), fc.nat(1), fc.constantFrom('', ...'01369-+.: eTZ_'))
    .map(
      ([text, at, removed, added]) =>
        text.slice(0, at % (text.length + 1)) + added + text.slice((at % (text.length + 1)) + removed),
    );
  return [...new Set([...texts, ...fc.sample(typo, { seed: SEED, numRuns: 400 })])].filter((text) =>
    text.isWellFormed(),
  );
}

const offsets = fc.constantFrom(
  '',
  'Z',
  ' Z',
  '+00',
  '-08',
  '+0530',
  ' +05:45',
  '-15:59',
  '+16',
  '+00:60',
  '+1',
  ' UTC',
);
const stamps = fc
  .tuple(instants, fc.constantFrom(10, 16, 19, 21, 23), fc.constantFrom('T', ' '), offsets)
  .map(([instant, length, separator, offset]) => instant.slice(0, length).replace('T', separator) + offset);

const NUMBER_SPELLINGS = [
  ...NUMBERS,
  '+1',
  '007',
  '1.',
  '.5',
  '1E3',
  '1.50e1',
  '1e+2',
  '0e5',
  '-0.0e-3',
  '0'.repeat(30),
];
const MOMENT_SPELLINGS = [
  ...MOMENTS,
  ...[
    '0000-01-01',
    '1900-02-29',
    '2001-13-01',
    '2001-01-02 24:00',
    '2001-01-02 23:59:60',
    '2001-01-02 03:04:05.1234565',
  ],
  ...fc.sample(stamps, { seed: SEED, numRuns: 150 }),
];
/** The float8 nearest to each is midway between two float4s, but they are not. */
const DOUBLE_ROUNDING = ['1.00000005960464477539062500000001', '1.00000017881393432617187499999999'];

const CASES: [type: keyof typeof Oid, spellings: string[], common: string[], doubtful: string[]][] = [
  ['bool', ['t', 'TRUE', 'yes', 'on', '1', 'f', 'False', 'no', 'off', '0'], ['t', 'false'], ['o', '']],
  ['int2', NUMBER_SPELLINGS, ['-32768', '32767'], ['32768', '1.0']],
  ['int4', NUMBER_SPELLINGS, ['-2147483648', '+7'], ['2147483648', '0x10', '1_000', '', '1\n']],
  ['int8', NUMBER_SPELLINGS, ['-9223372036854775808'], ['9223372036854775808']],
  ['numeric', NUMBER_SPELLINGS, ['12.50', '1e-7', 'NaN', '-Infinity'], ['.', '1e999999']],
  ['float4', [...NUMBER_SPELLINGS, ...DOUBLE_ROUNDING], ['0.1', '-0', 'NaN'], ['1e39', '1e-50']],
  ['float8', NUMBER_SPELLINGS, ['0.1', '1e300', 'Infinity'], ['1e400', '1e-400']],
  ['date', MOMENT_SPELLINGS, ['2001-02-03', '2001-02-03T00:00:00.000+01:00', '-infinity'], ['01/02/03', 'today']],
  ['timestamp', MOMENT_SPELLINGS, ['2001-02-03', '2001-02-03 04:05', '2001-02-03T04:05:06.789Z'], ['now']],
  ['timestamptz', MOMENT_SPELLINGS, ['2001-02-03 04:05:06+00'], ['2001-02-03', '2001-02-03 04:05 EST']],
  ['time', TIMES, ['04:05', '04:05:06.789'], ['now']],
  ['uuid', UUIDS, ['A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11'], ['a0eebc99']],
  ['text', STRINGS, ['', asBytes('é ')], ['\xe9', 'a\0']],
  ['varchar', STRINGS, ['a '], ['\xed\xa0\x80']],
  ['bpchar', STRINGS, ['a '], ['\xc3']],
  ['name', [...STRINGS, 'n'.repeat(63)], ['a'], ['n'.repeat(64)]],
];

test.each(CASES)('%s is read as Postgres reads it, under any setting', async (type, spellings, common, doubtful) => {
  expect(common.filter((text) => !parseText(Oid[type], text))).toEqual([]);
  expect(doubtful.filter((text) => parseText(Oid[type], text))).toEqual([]);

  const accepted = withTypos(spellings).filter((text) => parseText(Oid[type], asBytes(text)));
  for (const [zone, style] of [
    ['UTC', 'ISO, MDY'],
    ['Asia/Kathmandu', 'German, DMY'],
    ['America/St_Johns', 'SQL, YMD'],
  ]) {
    await oracle.set(zone, style);
    const values = await oracle.table('col', type, accepted);
    const got = accepted.map((text) => [text, parseText(Oid[type], asBytes(text))!.toString('hex')]);
    expect(got).toEqual(values.map(({ bytes }, row) => [accepted[row], bytes.toString('hex')]));
  }
});

test('other types are left to Postgres', () => {
  for (const type of [Oid.regclass, Oid.unknown, Oid.int4Array, 16384]) expect(parseText(type, '1')).toBeUndefined();
});

test("a numeric constant has the parser's type and value", async () => {
  const constants = [...NUMBER_SPELLINGS, ...fc.sample(decimals, { seed: SEED + 1, numRuns: 100 })];
  for (const text of constants.filter((text) => /^-?[\d.]/.test(text) && !/^0{20}/.test(text))) {
    const { type, bytes } = (await oracle.evaluate(text))!;
    expect(numberLiteral(text), text).toEqual({ type, bytes });
  }
});

test.each(['NaN', 'Infinity', '0x1F', '1_000', '--1', '', '0'.repeat(30)])(
  '"%s" is not taken for a constant',
  (text) => {
    expect(numberLiteral(text)).toBeUndefined();
  },
);
