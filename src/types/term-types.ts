/** The types that hold a set of terms in each row: arrays, and the lexemes of a tsvector. */
import type { Key } from '../engine/query.js';
import { decodeArray } from './array.js';
import type { ColumnType } from './column-type.js';

/** The term of an array's NULL element. It sorts before every other. */
export const NULL_TERM = '';

/** The term of an array element with this key. */
export function elementTerm(key: Key): string {
  return `=${key}`;
}

function noKeys(): never {
  throw new TypeError('a column of terms has no keys');
}

const TERMS = {
  storage: 'terms',
  ordered: false,
  canonical: false,
  toKey: noKeys,
  fromKey: noKeys,
  format: () => undefined,
  locate: () => undefined,
} as const;

export const TSVECTOR_TYPE: ColumnType = {
  ...TERMS,
  toTerms(bytes) {
    const lexemes: string[] = [];
    for (let at = 4, left = bytes.readInt32BE(); left > 0; left--) {
      const end = bytes.indexOf(0, at);
      lexemes.push(bytes.toString('latin1', at, end));
      at = end + 3 + 2 * bytes.readUInt16BE(end + 1);
    }
    return lexemes;
  },
};

/** `undefined` if equal elements can have different keys. */
export function arrayType(element: ColumnType | undefined): ColumnType | undefined {
  if (!element?.canonical) return undefined;
  return {
    ...TERMS,
    element,
    toTerms(bytes) {
      const array = decodeArray(bytes);
      if (array === undefined) throw new RangeError('malformed array');
      return array.items.map((item) => (item === null ? NULL_TERM : elementTerm(element.toKey(item))));
    },
  };
}
