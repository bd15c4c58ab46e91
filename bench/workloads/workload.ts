/** A table to load. The columns that its CSV lacks have defaults. */
export interface Dataset {
  table: string;
  rows: number;
  key: string;
  /** The columns of the CSV, the key included, with their types. */
  columns: Record<string, string>;
  /** Definitions of further columns, which only Postgres gets: a column store would never read them. */
  filler: string[];
  /** A text column, which gets no B-tree, and its tsvector, which gets a GIN index beside them. */
  keywords?: { text: string; vector: string };
  /** The columns of the Tidbit index. */
  indexed: string[];
  writeCsv(path: string): Promise<void>;
}

/** Draws a whole number from `low` to `high`, both included. */
export type Pick = (low: number, high: number) => number;

export interface Query {
  name: string;
  /** Each call draws fresh constants of about the same selectivity. */
  sql(pick: Pick): string;
}

export interface Family {
  name: string;
  /** What its queries do, in a few words. */
  title: string;
  queries: Query[];
  /** DuckDB is not timed on queries that only fetch rows. */
  duckdb: boolean;
  /** Queries whose names agree up to a colon make up one page, which is also timed as a whole. */
  pages?: boolean;
  /** The targets, as multiples of each contender's speed. */
  targets: { btree?: number; duckdb?: number };
}

/** The "minimal standard" generator of Park and Miller, which the Set Query Benchmark prescribes. */
export function seededPick(seed: number): Pick {
  let state = seed;
  return (low, high) => {
    state = (16807 * state) % 2147483647;
    return low + (state % (high - low + 1));
  };
}
