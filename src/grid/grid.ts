import type { Parameters } from '../config/connection-string.js';

/** A table that is partitioned over several nodes. */
export interface Grid {
  table: GridTable;
  nodes: GridNode[];
}

export interface GridTable {
  /** The coordinator's `CREATE TABLE … PARTITION BY …`, as the operator wrote it, without a semicolon. */
  sql: string;
  schema?: string;
  name: string;
  strategy: Strategy;
  /** The number of columns or expressions in the partition key. */
  keyLength: number;
}

export type Strategy = 'hash' | 'list' | 'range';

export interface GridNode {
  /** Of the foreign server. */
  name: string;
  /** The foreign table that stands for the node on the coordinator. */
  partition: string;
  /** Never with a password. */
  connection: Parameters;
  /** The table on the node. */
  remote: { schema: string; table: string };
  bound: Bound;
}

/** Values are text, which Postgres reads as the key's type. A range without an end is open there. */
export type Bound =
  | { kind: 'hash'; modulus: number; remainder: number }
  | { kind: 'list'; values: string[] }
  | { kind: 'range'; from?: string[]; to?: string[] }
  | { kind: 'default' };
