/** What the functions of `sql/survey.sql` return. Every `sql` is quoted by the server. */
import type { TypeFacts } from '../types/column-type.js';
import type { NativeIndex } from './catalog.js';

/** A column or an expression. The last three fields are whatever the table's owner chose to store. */
export interface KeyDefinition {
  numbers: number[];
  columns: string[];
  aliases: unknown;
  written: string | null;
  expression: string | null;
}

export interface Definition {
  id: string;
  name: string;
  paused: boolean;
  /** Changes on REINDEX. */
  build: string;
  keys: KeyDefinition[];
}

export interface ColumnShape {
  sql: string;
  /** If its type is a domain, the base type. */
  base: string | null;
  virtual: boolean;
  type: TypeFacts;
  collation: number;
  /** If it is an array, the type of its elements; otherwise 0. */
  element: number;
}

/** A table that holds rows: a leaf partition, or the indexed table itself. */
export interface Part {
  oid: number;
  /** Not set if the proxy's role can read it only through the partitioned table. */
  sql: string | null;
  /** Changes if rows may have moved or changed without a mark. */
  version: string;
}

export interface TableShape {
  oid: number;
  schema: string;
  name: string;
  sql: string;
  /** The whole partition tree in order of oid, or nothing for a plain table. */
  members: number[];
  obstacle: string | null;
  definitions: Definition[];
  columnNames: string[];
  notNullColumns: string[];
  /** Those that the definitions use, by number. */
  columns: Record<number, ColumnShape>;
  parts: Part[];
}

export interface TableStatistics {
  pages: number;
  rows: number;
  columns: { name: string; distinct: number; width: number }[];
  nativeIndexes: NativeIndex[];
}

export function activeDefinitions(shape: TableShape): Definition[] {
  return shape.definitions.filter(({ paused }) => !paused);
}

/** Differs between two shapes of a table if they ask for different things to be built. */
export function demandOf(shape: TableShape): string {
  return activeDefinitions(shape)
    .map(({ id, build, keys }) => `${id}/${build}/${keys.length}`)
    .join();
}

/** The text that its author wrote, unless a column has been renamed since. */
export function writtenForm({ aliases, columns, written }: KeyDefinition): string | undefined {
  return written !== null && JSON.stringify(aliases) === JSON.stringify(columns) ? written : undefined;
}
