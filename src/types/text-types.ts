import type { Key } from '../engine/query.js';
import type { ColumnType, Datum, Position, TypeFacts } from './column-type.js';
import { Oid } from './oid.js';
import { at } from './position.js';

const SPACE = 0x20;

/** What the types share whose binary format serves as the key. */
export const BYTE_KEYS = {
  storage: 'bytes',
  toKey: (bytes: Buffer): string => bytes.toString('latin1'),
  fromKey: (key: Key): Buffer => Buffer.from(key as string, 'latin1'),
} as const;

const VERBATIM = { ...BYTE_KEYS, format: (key: Key): string => key as string };

/** Only Postgres knows which of its values are equal. */
export const OPAQUE_TEXT_TYPE: ColumnType = { ...VERBATIM, ordered: false, canonical: false, locate: () => undefined };

/** The key is the label, since the order of an enum's values can change. */
export function enumType({ oid }: TypeFacts): ColumnType {
  return {
    ...VERBATIM,
    ordered: false,
    canonical: true,
    locate: ({ type, bytes }) => (type === oid ? at(bytes.toString('latin1')) : undefined),
  };
}

/** `text` and `varchar`. */
export function textType({ oid, collation }: TypeFacts): ColumnType {
  if (collation?.deterministic === false) return OPAQUE_TEXT_TYPE;
  return {
    ...VERBATIM,
    ordered: collation?.bytewise ?? false,
    canonical: true,
    locate({ type, bytes }) {
      if (type === Oid.text || type === Oid.varchar) return at(bytes.toString('latin1'));
      // Against text, a bpchar is cast and loses its padding. Against varchar it is the column that is cast, and the
      // keys that differ only in trailing spaces are not neighbours.
      return type === Oid.bpchar && oid === Oid.text ? at(unpadded(bytes)) : undefined;
    },
  };
}

/** Trailing spaces do not count in comparisons, but they are printed. */
export function bpcharType({ modifier, collation }: TypeFacts): ColumnType {
  if (collation?.deterministic === false) return OPAQUE_TEXT_TYPE;
  const { canonical, toKey, format, place } = modifier < 4 ? ANY_LENGTH : fixedLength(modifier - 4);
  return {
    storage: 'bytes',
    ordered: collation?.bytewise ?? false,
    canonical,
    toKey,
    fromKey: (key) => Buffer.from(format(key), 'latin1'),
    format,
    locate({ type, bytes }: Datum) {
      if (type === Oid.bpchar || type === Oid.varchar) return place(unpadded(bytes));
      // The column is cast to text, so the value's own trailing spaces count.
      return type === Oid.text ? place(bytes.toString('latin1')) : undefined;
    },
  };
}

interface Padding {
  canonical: boolean;
  toKey: (bytes: Buffer) => string;
  format: (key: Key) => string;
  place: (text: string) => Position;
}

/** The key leaves out the padding, which follows from the length. */
function fixedLength(length: number): Padding {
  return {
    canonical: true,
    toKey(bytes) {
      const key = unpadded(bytes);
      if (characters(key) + bytes.length - key.length !== length) {
        throw new RangeError(`value does not fit type character(${length})`);
      }
      return key;
    },
    format: (key) => key + ' '.repeat(length - characters(key as string)),
    place: at,
  };
}

/** A zero byte, which is in no text and sorts before all of it, sets the padding apart. */
const ANY_LENGTH: Padding = {
  canonical: false,
  toKey(bytes) {
    const text = unpadded(bytes);
    return `${text}\0${' '.repeat(bytes.length - text.length)}`;
  },
  format: (key) => (key as string).replace('\0', ''),
  place: (text) => ({
    low: { key: text, inclusive: true },
    high: { key: `${text}\x01`, inclusive: false },
    exact: true,
  }),
};

function unpadded(bytes: Buffer): string {
  let end = bytes.length;
  while (end > 0 && bytes[end - 1] === SPACE) end--;
  return bytes.toString('latin1', 0, end);
}

/** Counts the bytes that start a UTF-8 character. */
function characters(text: string): number {
  let count = 0;
  for (let i = 0; i < text.length; i++) if ((text.charCodeAt(i) & 0xc0) !== 0x80) count++;
  return count;
}
