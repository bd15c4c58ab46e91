/**
 * What a statement costs with and without Tidbit, in microseconds. The constants are measured with the table in
 * memory; docs/architecture.md says how. Doubt counts for Postgres: its costs are taken low, and Tidbit's high.
 */
import type { NativeIndex, TableFacts } from '../agent/catalog.js';
import type { Filter } from '../engine/query.js';
import type { Page, TablePlan } from '../spoof/plan.js';
import type { Predicate } from '../spoof/predicate.js';
import type { Reason } from '../spoof/reason.js';

export const COST = {
  /** The guard, and the proxy's own work. */
  attempt: 300,
  /** Finding, sending and fetching one ctid. */
  hit: 1.2,
  /** Sending one group back to Postgres to be finished. */
  group: 1.5,
  /** A sequential scan, with two processes at work. */
  scannedPage: 0.4,
  scannedRow: 0.025,
  /** Grouping or sorting a row, beyond reading it. */
  summarisedRow: 0.02,
  /** An entry of one of Postgres's own indexes, and the visit to its row. */
  indexEntry: 0.03,
  indexedRow: 0.4,
  /** One unit of the planner's cost. */
  plannerUnit: 0.3,
} as const;

export interface DirectCost {
  micros: number;
  /** What to say if Tidbit cannot beat it. */
  reason: Reason;
}

export interface Workload {
  facts: TableFacts;
  rows: number;
  filter: Filter;
  /** About how many rows match `filter`. */
  matches: number;
  estimate: (filter: Filter) => number;
}

export function scanMicros({ pages }: TableFacts, rows: number): number {
  return pages * COST.scannedPage + rows * COST.scannedRow;
}

/** Fetching a ctid costs this much, since it is looked for in every partition. */
export function hitMicros({ partitions }: TableFacts): number {
  return COST.hit * Math.max(partitions / 2, 1);
}

/** Why a statement cannot gain whatever its values are. It needs neither the server nor the engine. */
export function hopeless(plan: TablePlan, facts: TableFacts, rows: number): Reason | undefined {
  if (scanMicros(facts, rows) + rows * COST.summarisedRow < COST.attempt) return 'small-table';
  const { predicate } = plan.scans[0];
  const conjuncts = predicate.kind === 'and' ? predicate.parts : [predicate];
  const valuesOf = (name: string): number => Math.min(...conjuncts.map((call) => valuesSought(call, name, facts)));
  const isLookup = ({ columns, unique, rowsPerValue }: NativeIndex): boolean => {
    const wholeKey = unique ? columns.reduce((values, name) => values * valuesOf(name), 1) : Infinity;
    return (
      columns.length > 0 && Math.min(wholeKey, valuesOf(columns[0]) * rowsPerValue) * COST.indexedRow < COST.attempt / 4
    );
  };
  return facts.nativeIndexes.some(isLookup) ? 'native-index' : undefined;
}

function valuesSought(call: Predicate, name: string, facts: TableFacts): number {
  if (!('column' in call) || facts.columns[call.column].name !== name) return Infinity;
  if (call.kind === 'in') return call.operands.length;
  return call.kind === 'compare' && call.operator === '=' ? 1 : Infinity;
}

/** The cheapest way for Postgres alone. With `wanted`, it may stop after that many rows in the page's order. */
export function directCost(
  plan: Pick<TablePlan, 'summarises' | 'page'>,
  work: Workload,
  wanted = Infinity,
): DirectCost {
  const { facts, rows, filter, matches } = work;
  const { page } = plan;
  const fraction = Math.min(wanted / Math.max(matches, 1), 1);
  const afterwards = plan.summarises || page?.sorted ? matches * COST.summarisedRow : 0;
  const scan = scanMicros(facts, rows);
  const options: DirectCost[] = [
    { micros: scan + afterwards, reason: scan < 2 * COST.attempt ? 'small-table' : 'too-many-hits' },
  ];
  if (page && !page.sorted && fraction < 1) options.push({ micros: scan * fraction, reason: 'small-limit' });

  const entries = nativeEntries(filter, work);
  if (entries < Infinity) {
    // An index that holds every column of the filter spares a summary the visits to the rows.
    const visits = plan.summarises && isCovered(filter, facts) ? 0 : visitedRows(entries, work);
    const micros = entries * COST.indexEntry + visits * COST.indexedRow;
    options.push({ micros: page && !page.sorted ? micros * fraction : micros + afterwards, reason: 'native-index' });
  }
  for (const index of page?.sorted && fraction < 1 ? facts.nativeIndexes : []) {
    const walked = orderedEntries(index, page as Page, work) * fraction;
    options.push({ micros: walked * COST.indexedRow, reason: 'small-limit' });
  }
  return options.reduce((best, option) => (option.micros < best.micros ? option : best));
}

function columnOf(filter: Filter, facts: TableFacts): string | undefined {
  return 'column' in filter ? facts.columns[filter.column].name : undefined;
}

function conjunctsOf(filter: Filter): Filter[] {
  return filter.kind === 'and' ? filter.filters : [filter];
}

function isEquality(filter: Filter): boolean {
  return filter.kind === 'range'
    ? filter.low?.key === filter.high?.key
    : filter.kind === 'in' || filter.kind === 'null';
}

/** The conjuncts that bound a scan of the index, and how many of its columns they fix. */
function boundsOf({ columns }: NativeIndex, { facts }: Workload, filter: Filter): { bounds: Filter[]; fixed: number } {
  const bounds: Filter[] = [];
  let fixed = 0;
  for (const name of columns) {
    const on = conjunctsOf(filter).filter((conjunct) => columnOf(conjunct, facts) === name);
    bounds.push(...on);
    if (!on.some(isEquality)) break;
    fixed++;
  }
  return { bounds, fixed };
}

/** The fewest entries of its own indexes that Postgres must read to find the rows. */
function nativeEntries(filter: Filter, work: Workload): number {
  const { facts } = work;
  if (facts.nativeIndexes.length === 0) return Infinity;
  let least = Infinity;
  for (const index of facts.nativeIndexes) {
    const { bounds } = boundsOf(index, work, filter);
    if (bounds.length === 0) continue;
    const whole = filter === work.filter && bounds.length === conjunctsOf(filter).length;
    least = Math.min(least, whole ? work.matches : work.estimate({ kind: 'and', filters: bounds }));
  }
  for (const conjunct of conjunctsOf(filter)) {
    // A long OR is taken to be served in full once its first arms are, to bound the time spent here.
    if (conjunct.kind !== 'or') continue;
    const arms = conjunct.filters.slice(0, 4);
    let sum = 0;
    for (const arm of arms) if (sum < Infinity) sum += nativeEntries(arm, work);
    least = Math.min(least, (sum * conjunct.filters.length) / arms.length);
  }
  return least;
}

/** With an index on every conjunct, Postgres can intersect them and visit only the matches. */
function visitedRows(entries: number, { filter, facts, matches }: Workload): number {
  const leads = (name: string | undefined): boolean => facts.nativeIndexes.some(({ columns }) => columns[0] === name);
  const intersects = conjunctsOf(filter).filter((conjunct) => leads(columnOf(conjunct, facts))).length > 1;
  return intersects ? Math.max(matches, entries / 10) : entries;
}

function isCovered(filter: Filter, facts: TableFacts): boolean {
  const names = conjunctsOf(filter).map((conjunct) => columnOf(conjunct, facts));
  return facts.nativeIndexes.some(({ columns }) => names.every((name) => name !== undefined && columns.includes(name)));
}

/** How many entries a walk through the whole index in the page's order passes, if it has that order. */
function orderedEntries(index: NativeIndex, { firstSortColumn }: Page, work: Workload): number {
  const at = index.ordered && firstSortColumn !== undefined ? index.columns.indexOf(firstSortColumn) : -1;
  const { bounds, fixed } = boundsOf(index, work, work.filter);
  if (at < 0 || at > fixed) return Infinity;
  return bounds.length > 0 ? work.estimate({ kind: 'and', filters: bounds }) : work.rows;
}
