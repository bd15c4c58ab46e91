/** What the agent tells the router about one database. Everything here is plain data that crosses threads. */
import type { TypeFacts } from '../types/column-type.js';

export type IndexState = 'building' | 'ready' | 'stale' | 'failed';

/** The unguessable id of a generation's row in the database: a uuid. */
export type GenerationId = string;

export interface IndexStatus {
  name: string;
  schema: string;
  tableOid: number;
  /** The table's bare name. */
  table: string;
  /** Column names and expressions, as a user would write them. */
  columns: string[];
  state: IndexState;
  /** Rows indexed; during a build, rows loaded so far. */
  rows: number;
  bytes: number;
  /** Marks that the current generation has not absorbed, as last seen. */
  pending: number;
  /** Progress, or the cause of a state other than `ready`. */
  detail: string;
  /** From 0 to 1, during a build. */
  progress?: number;
}

/** What came of writing one table's checkpoint. */
export interface CheckpointResult {
  /** With its schema, and quoted as in SQL. */
  table: string;
  rows: number;
  groups: number;
  /** The row groups that had to be written, and the size of all that was. */
  newGroups: number;
  bytes: number;
  ms: number;
  /** Set if there is no new checkpoint. */
  problem?: string;
}

export interface IndexedColumn {
  /** Set for a plain column. */
  name?: string;
  /** Set for an expression: the ways to spell it (as the user wrote it, as Postgres prints it). */
  spellings?: string[];
  type: TypeFacts;
  /** The planner's estimate of the number of distinct values, if the table has been analysed. */
  distinct?: number;
}

/** A valid, non-partial B-tree or hash index of Postgres's own. */
export interface NativeIndex {
  /** Its key columns, up to the first expression. */
  columns: string[];
  /** Estimated rows for one value of the first column. */
  rowsPerValue: number;
  unique: boolean;
  ordered: boolean;
}

/** What stays the same from one generation of a table to the next, until its schema or statistics change. */
export interface TableFacts {
  oid: number;
  schema: string;
  name: string;
  /** Changes whenever the catalog rows that the guard watches do. What is cached under it holds while guards pass. */
  stamp: string;
  /** In the engine's column order. */
  columns: IndexedColumn[];
  /** The names of all columns, indexed or not. */
  columnNames: string[];
  /** Those of them that hold no NULL, in any partition, under any snapshot for which the guard passes. */
  notNullColumns: string[];
  /** The number of leaf partitions, or 0 for a plain table. */
  partitions: number;
  pages: number;
  nativeIndexes: NativeIndex[];
}

/** What names mean in this database. */
export interface NameFacts {
  /** Function names whose every overload is immutable and either built in or part of an extension. */
  immutableFunctions: string[];
  /**
   * Names of built-in functions, aggregates and operators that a user's own definition, outside any extension, could
   * be chosen over for arguments of the types that Tidbit indexes.
   */
  shadowed: string[];
}
