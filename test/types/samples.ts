/** Spellings of values: the edges of each type, and seeded random ones. A type takes those that it finds valid. */
import fc from 'fast-check';
import { SEED } from './oracle.js';

function sample(arbitrary: fc.Arbitrary<string>, count: number): string[] {
  return fc.sample(arbitrary, { seed: SEED, numRuns: count });
}

function withNegatives(numbers: string): string[] {
  return numbers
    .trim()
    .split(/\s+/)
    .flatMap((number) => [number, `-${number}`]);
}

const digits = (maxLength: number) => fc.string({ unit: fc.constantFrom(...'0001234567899'), minLength: 1, maxLength });

export const decimals = fc
  .tuple(
    fc.constantFrom('', '-'),
    digits(12),
    fc.option(digits(10)),
    fc.option(fc.integer({ min: -45, max: 45 }), { freq: 2 }),
  )
  .map(
    ([sign, whole, fraction, power]) => sign + whole + (fraction ? `.${fraction}` : '') + (power ? `e${power}` : ''),
  );

export const NUMBERS = [
  'NaN',
  ...withNegatives(`
    0 0.00 1 1.0 1.000 1.5 2 0.1 0.10000000000000001 0.100000001490116119384765625 0.001 0.00001 0.005 0.99 99.99 100
    999.99 999.995 1000 9999 10000 10001 1.0001 1.00010001 32767 32768 16777216 16777217 2147483647 2147483648
    9007199254740991 9007199254740992 9007199254740993 9007199254740994 9007199254740995 9007199254740996
    18014398509481982 18014398509481983 18014398509481984 18014398509481986 18014398509481987
    999999999999999999 1000000000000000000 9999999999999999.99 0.999999999999999999 9223372036854775295
    9223372036854775296 9223372036854775807 9223372036854775807.5 9223372036854775808 9223372036854775809
    1e19 1e23 3.4028235e38 3.5e38 1e-45 1e-50 5e-324 1.7976931348623157e308 1e400 1e-400 Infinity`),
  ...sample(decimals, 40),
  ...sample(fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n).map(String), 10),
  ...sample(fc.integer({ min: -300, max: 300 }).map(String), 10),
  ...sample(fc.double().map(String), 10),
];

export const instants = fc
  .date({ min: new Date('0001-01-01'), max: new Date('9999-12-31'), noInvalidDate: true })
  .map((date) => date.toISOString());

/** Every three hours and a half through a night when New York's clocks went forward, and one when they went back. */
const CLOCK_CHANGES = ['2021-03-13T02:30Z', '2021-11-06T01:30Z'].flatMap((start) =>
  Array.from({ length: 18 }, (_, step) => new Date(Date.parse(start) + step * 3.5 * 3_600_000).toISOString()),
);

export const MOMENTS = [
  ...['infinity', '-infinity', '4714-11-24 BC', '4714-11-24 00:00:01 BC', '0001-12-31 BC', '0001-01-01', '0099-03-01'],
  ...['1999-12-31', '1999-12-31 23:59:59.999999', '2000-01-01', '2000-01-01 00:00:00.000001', '2000-02-29 12:00:00.5'],
  ...['1844-12-30 23:00', '1844-12-31 23:00', '2021-03-07', '2021-03-21', '2021-03-14 02:30', '2021-11-07 01:30'],
  ...['9999-12-31 23:59:59', '10000-01-01', '294276-12-31', '294276-12-31 23:59:59.999999', '294277-01-01'],
  ...['294278-01-01', '5874897-12-31'],
  ...CLOCK_CHANGES,
  ...sample(instants, 30),
];

export const TIMES = [
  ...['00:00', '00:00:00.000001', '12:00:00.12', '23:59:59.999999', '24:00'],
  ...sample(instants, 30).map((instant) => instant.slice(11, -1)),
];

export const STRINGS = [
  ...[
    '',
    ' ',
    'a',
    'a ',
    'a  ',
    'A',
    'a\x01',
    'a\t',
    'a \x01',
    'a b',
    'ab',
    'b',
    'B',
    'é',
    'é ',
    'e\u0301',
    'à',
    '\uffff',
  ],
  ...['😀', '😀😀😀😀', 'abcd', 'abcd  ', 'abcde'],
  ...sample(fc.string({ unit: fc.constantFrom(...'aAb é€😀\x01'), maxLength: 5 }), 50),
];

export const UUIDS = ['0'.repeat(32), 'f'.repeat(32), `80${'0'.repeat(30)}`, ...sample(fc.uuid(), 30)];

export interface Family {
  texts: string[];
  /** The types of columns. */
  columns: string[];
  /** The types of the values that they are compared with. */
  operands: string[];
}

const NUMBER_TYPES = ['int2', 'int4', 'int8', 'numeric', 'float4', 'float8'];
const MOMENT_TYPES = ['date', 'timestamp', 'timestamptz'];
const STRING_TYPES = ['text', 'varchar', 'bpchar', 'char(4)'];

function alone(type: string, texts: string[]): Family {
  return { texts, columns: [type], operands: [type] };
}

export const FAMILIES: Family[] = [
  {
    texts: NUMBERS,
    columns: [...NUMBER_TYPES, ...['5,2', '18,0', '18,2', '18,18', '19,0', '60,30'].map((size) => `numeric(${size})`)],
    operands: NUMBER_TYPES,
  },
  { texts: MOMENTS, columns: [...MOMENT_TYPES, 'timestamp(0)'], operands: MOMENT_TYPES },
  {
    texts: STRINGS,
    columns: [
      ...STRING_TYPES,
      'varchar(4)',
      ...['text', 'char(4)'].flatMap((type) => [`${type} COLLATE "en-x-icu"`, `${type} COLLATE caseless`]),
      'citext',
    ],
    operands: STRING_TYPES,
  },
  alone('bool', ['true', 'false']),
  alone('time', TIMES),
  alone('uuid', UUIDS),
  alone('mood', ['sad', 'ok', 'happy', 'émerveillé', '']),
];
