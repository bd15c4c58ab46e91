import type { Bound, Key, Storage } from '../engine/query.js';

/** A value that is not NULL, in Postgres's binary wire format. Text is UTF-8. */
export interface Datum {
  /** The oid of its type; never a domain. */
  type: number;
  bytes: Buffer;
}

/** The connection's settings that change how values read or compare, as the server reported them. */
export interface ValueSettings {
  timeZone: string;
  dateStyle: string;
}

/** What the catalog says of an indexed column or expression, with domains resolved to their base type. */
export interface TypeFacts {
  oid: number;
  /** `pg_type.typname`, or `anyenum` for every enum. */
  name: string;
  /** The type for use in a cast: schema-qualified, quoted, without a modifier. */
  sql: string;
  modifier: number;
  collation?: {
    /** Schema-qualified and quoted, for a COLLATE clause. */
    sql: string;
    deterministic: boolean;
    /** It sorts as UTF-8 bytes do. */
    bytewise: boolean;
  };
}

/**
 * Where a value falls among a column's keys. Keys before `low` are less than it, keys after `high` are greater, and
 * the keys within both bounds, if there are any, equal it.
 */
export interface Position {
  low: Bound;
  high: Bound;
  /** False if the keys within the bounds may be less, equal or greater, so that Postgres must recheck them. */
  exact: boolean;
}

/** Everything Tidbit knows about one type. Keys are lossless: `fromKey(toKey(bytes))` prints as `bytes` does. */
export interface ColumnType {
  storage: Storage;
  /** Keys sort as the values do. Values that are equal in SQL have neighbouring keys. */
  ordered: boolean;
  /** Values that are equal in SQL have the same key; not so for `0` and `-0`, or `1.0` and `1.00`. */
  canonical: boolean;
  /** Set if the binary format is a big-endian signed integer of this many bytes, and is the key. */
  integerWidth?: 1 | 2 | 4 | 8;
  /**
   * Set if the keys are the values times `10 ** scale`, so that their sum is the values' sum. `result` is the type
   * of `sum()`. A key above `greatest` is not a number, and makes the sum NaN.
   */
  summable?: { result: 'int8' | 'numeric'; scale: number; greatest?: bigint };
  /** Oids of the types that Postgres compares with this one as if they were first cast to it. */
  castsFrom?: readonly number[];

  /** Set for an array: how its elements compare. */
  element?: ColumnType;
  /** Set if the storage is `terms`, in place of the functions on keys. The terms may repeat. */
  toTerms?(bytes: Buffer): string[];

  /** `bytes` come from the server, and are not kept. It throws if they cannot be of this type and modifier. */
  toKey(bytes: Buffer): Key;
  fromKey(key: Key): Buffer;
  /** The text format, one character a byte, or `undefined` if only Postgres can be trusted to print it. */
  format(key: Key, settings: ValueSettings): string | undefined;
  /**
   * Places the right-hand side of `column <op> value`. If the type is not `ordered`, the answer holds for `=` and
   * `<>` alone. It is `undefined` if Tidbit does not know how Postgres compares the two.
   *
   * The items of an IN list must first be cast to the type that they have in common with the column, as Postgres
   * does: on a float4 column, `IN (0.1, 0.2)` compares as float4, whereas `= 0.1` compares as float8.
   */
  locate(value: Datum, settings: ValueSettings): Position | undefined;
}
