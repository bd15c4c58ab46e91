import type { ColumnType, TypeFacts } from './column-type.js';
import { integerType, numericType } from './exact-number-types.js';
import { floatType } from './float-type.js';
import { integerKeys } from './integer.js';
import { Oid } from './oid.js';
import { at } from './position.js';
import { arrayType, TSVECTOR_TYPE } from './term-types.js';
import { bpcharType, BYTE_KEYS, enumType, OPAQUE_TEXT_TYPE, textType } from './text-types.js';
import { DATE_TYPE, TIME_TYPE, TIMESTAMP_TYPE, TIMESTAMPTZ_TYPE } from './time-types.js';

const BOOL_TYPE: ColumnType = {
  ...integerKeys(1),
  format: (key) => (key === 0n ? 'f' : 't'),
  locate: ({ type, bytes }) => (type === Oid.bool && bytes.length === 1 ? at(bytes[0] === 0 ? 0n : 1n) : undefined),
};

const UUID_TYPE: ColumnType = {
  ...BYTE_KEYS,
  ordered: true,
  canonical: true,
  format: (key) =>
    BYTE_KEYS.fromKey(key)
      .toString('hex')
      .replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-'),
  locate: ({ type, bytes }) => (type === Oid.uuid && bytes.length === 16 ? at(BYTE_KEYS.toKey(bytes)) : undefined),
};

interface Entry {
  /** Set for a built-in type, so that a user's type of the same name is not taken for it. */
  oid?: number;
  type: ColumnType | ((facts: TypeFacts) => ColumnType | undefined);
}

function arrayEntry(element: 'int2' | 'int4' | 'int8' | 'date' | 'uuid' | 'text' | 'varchar'): [string, Entry] {
  const type = (facts: TypeFacts): ColumnType | undefined =>
    arrayType(columnTypeOf({ ...facts, oid: Oid[element], name: element }));
  return [`_${element}`, { oid: Oid[`${element}Array`], type }];
}

/** Every type that can be indexed, by `TypeFacts.name`. */
const TYPES = new Map<string, Entry>([
  ['bool', { oid: Oid.bool, type: BOOL_TYPE }],
  ['int2', { oid: Oid.int2, type: integerType(2) }],
  ['int4', { oid: Oid.int4, type: integerType(4) }],
  ['int8', { oid: Oid.int8, type: integerType(8) }],
  ['numeric', { oid: Oid.numeric, type: numericType }],
  ['float4', { oid: Oid.float4, type: floatType(4) }],
  ['float8', { oid: Oid.float8, type: floatType(8) }],
  ['date', { oid: Oid.date, type: DATE_TYPE }],
  ['time', { oid: Oid.time, type: TIME_TYPE }],
  ['timestamp', { oid: Oid.timestamp, type: TIMESTAMP_TYPE }],
  ['timestamptz', { oid: Oid.timestamptz, type: TIMESTAMPTZ_TYPE }],
  ['uuid', { oid: Oid.uuid, type: UUID_TYPE }],
  ['text', { oid: Oid.text, type: textType }],
  ['varchar', { oid: Oid.varchar, type: textType }],
  ['bpchar', { oid: Oid.bpchar, type: bpcharType }],
  ['citext', { type: OPAQUE_TEXT_TYPE }],
  ['anyenum', { type: enumType }],
  ['tsvector', { oid: Oid.tsvector, type: TSVECTOR_TYPE }],
  ...(['int2', 'int4', 'int8', 'date', 'uuid', 'text', 'varchar'] as const).map(arrayEntry),
]);

export const SUPPORTED_TYPE_NAMES: readonly string[] = [...TYPES.keys()];

/** How to index a column, or `undefined` if its type is not supported. Keys depend on all of `facts` but `sql`. */
export function columnTypeOf(facts: TypeFacts): ColumnType | undefined {
  const entry = TYPES.get(facts.name);
  if (!entry || (entry.oid ?? facts.oid) !== facts.oid) return undefined;
  return typeof entry.type === 'function' ? entry.type(facts) : entry.type;
}
