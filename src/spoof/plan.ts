/** The result of analysis: how statements of one shape can be answered with the help of the indexes. */
import type { ColumnNumber, SortKey } from '../engine/query.js';
import type { Column, IndexedTable } from './indexed-table.js';
import type { Operand, Predicate } from './predicate.js';
import type { Template } from './template.js';

/** `boolean`: the whole WHERE is index calls. `simple`: some of its top-level conjuncts are. */
export type QueryClass = 'simple' | 'boolean';

export type Plan = TablePlan | JoinPlan;

/** One place where the statement reads an indexed table. */
export interface Scan {
  table: IndexedTable;
  /** As written, quoted for `to_regclass`. */
  name: string;
  alias: string;
  predicate: Predicate;
}

/** A SELECT of one table, without subqueries. */
export interface TablePlan {
  kind: 'table';
  class: QueryClass;
  scans: [Scan];
  /** The statement with a restriction, unless there is nothing to restrict it by. */
  rows?: Template;
  /** Literals that may become parameters, so that the server plans the rewritten statement once for the shape. */
  variables: number[];
  page?: Page;
  aggregate?: AggregatePlan;
  /** It has aggregates or DISTINCT, so Postgres might answer it from one of its own indexes alone. */
  summarises: boolean;
}

/** Any other SELECT: joins, subqueries, CTEs, set operations. */
export interface JoinPlan {
  kind: 'join';
  class: QueryClass;
  scans: JoinScan[];
  rows: Template;
  /** The statement as EXPLAIN takes it, for asking the planner what it would cost. */
  select: Template;
}

export interface JoinScan extends Scan {
  /** It is in the outermost FROM clause, so no row comes out before it has started. */
  outermost: boolean;
  stars: Star[];
}

/** Another table, joined by equality and filtered, whose keys narrow an indexed column. */
export interface Star {
  column: ColumnNumber;
  /** As written, quoted for `to_regclass`. */
  name: string;
  from: Template;
  key: Template;
  conditions: Template[];
  /** Set if the other table is scanned through an index too. */
  scan?: number;
}

export interface Window {
  limit?: Operand;
  offset?: Operand;
}

/** A LIMIT over the rows of one table. */
export interface Page extends Window {
  /** The leading sort keys that are indexed. */
  order: SortKey[];
  /** Rows that tie on `order` are not interchangeable: there are further sort keys, or WITH TIES. */
  tiesMatter: boolean;
  /** The plain column that the statement sorts by first, indexed or not. */
  firstSortColumn?: string;
  sorted: boolean;
}

export interface Aggregate {
  name: 'count' | 'sum' | 'avg' | 'min' | 'max';
  column?: Column;
  filter?: { predicate: Predicate; sql: Template };
}

/** Where a value of the result comes from. */
export type Output = { dimension: number } | { aggregate: number };

/** The engine groups the rows by `dimensions` and computes `aggregates` for each group. */
export interface AggregatePlan {
  dimensions: Column[];
  /** Dimensions whose values reach the result as they are, so that equal values must not differ in spelling. */
  shown: Column[];
  aggregates: Aggregate[];
  /** The table as the FROM clause has it, and the WHERE clause with holes around its conjuncts. */
  from: Template;
  where?: Template;
  /** For each column that the dimensions and aggregates read, an expression that gives it. */
  expressions: Map<Column, Template>;
  /** The statement over the groups instead of the table. */
  finish: Template;
  /** Set if the groups only need sorting and cutting to be the result. */
  direct?: Window & { outputs: Output[]; order: (Output & Omit<SortKey, 'column'>)[] };
  /** For a count over a subquery: the subquery's LIMIT and OFFSET. */
  clamp?: Window;
}
