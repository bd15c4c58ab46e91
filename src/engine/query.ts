/** What the engine is asked and what it answers. Everything here is plain data that can cross to a worker. */

/**
 * An order-preserving stand-in for a value: a signed 64-bit integer, or a string of bytes with one character a byte
 * (Node's `latin1`). Two keys of one column compare with `<` and `===`.
 */
export type Key = bigint | string;

/** How a column keeps its keys. A `terms` column holds a set of byte keys in each row. */
export type Storage = 'integer' | 'bytes' | 'terms';

/** A row's address, `block * 65536 + offset`. Lists of them are `Float64Array`s. */
export type Ctid = number;

/** A column's position in its generation. */
export type ColumnNumber = number;

export interface Bound {
  key: Key;
  inclusive: boolean;
}

/**
 * A set of rows, in two-valued logic. `range` and `in` never hold a NULL row, and `not` is the plain complement.
 * On a `terms` column they hold the rows with at least one such term.
 */
export type Filter =
  | { kind: 'all' }
  | { kind: 'none' }
  | { kind: 'and' | 'or'; filters: Filter[] }
  | { kind: 'not'; filter: Filter }
  | { kind: 'null'; column: ColumnNumber }
  | { kind: 'range'; column: ColumnNumber; low?: Bound; high?: Bound }
  /** `keys` may come in any order and may repeat. */
  | { kind: 'in'; column: ColumnNumber; keys: Key[] };

export interface Hits {
  /** In no particular order. The same ctid can occur once for each partition. */
  ctids: Float64Array;
  /** False if rows that match the filter were left out. */
  complete: boolean;
}

export interface SortKey {
  column: ColumnNumber;
  descending: boolean;
  nullsFirst: boolean;
}

export interface SelectQuery {
  filter: Filter;
  /** The answer is `undefined`, as early as possible, if it would hold more ctids than this. */
  maxHits: number;
  /**
   * Asks only for the first `count` rows in this order, and every row that ties with the last of them on all keys.
   * With `ties: false`, any of those will do to make up `count`. With an empty order: the first `count` matches, as
   * the row groups hold them.
   */
  top?: { order: SortKey[]; count: number; ties?: boolean };
}

/** One figure for each cell, over the cell's rows that also match `filter`. NULLs are skipped. */
export type Measure =
  | { kind: 'count'; column?: ColumnNumber; filter?: Filter }
  /** `sum` takes integer columns, and is exact at any size. */
  | { kind: 'sum' | 'min' | 'max'; column: ColumnNumber; filter?: Filter };

export interface CubeQuery {
  filter: Filter;
  /** Rows to leave out, in every partition. In any order; may repeat, and may name rows that are not indexed. */
  exclude?: Float64Array;
  dimensions: ColumnNumber[];
  measures: Measure[];
  /** The answer is `undefined`, as early as possible, if it would hold more cells than this. */
  maxCells: number;
}

/**
 * One cell for each combination of the dimensions' keys that a matching row has, in no particular order, stored by
 * column. Without dimensions there is exactly one cell, even if no row matches.
 */
export interface Cube {
  cells: number;
  /** `dimensions[d][cell]`; `null` is the NULL group. */
  dimensions: (Key | null)[][];
  /** `measures[m][cell]`: a number for `count`; otherwise a key or a sum, or `null` over no values. */
  measures: (number | Key | null)[][];
}
