/** Finds the first rows of a filter in a page's order: a set such that every other match comes after all of it. */
import { concatenate } from '../../engine/arrays.js';
import type { Filter, Hits, Key, SortKey } from '../../engine/query.js';
import { among, and, range } from '../../spoof/filters.js';
import type { Column, IndexedTable } from '../../spoof/indexed-table.js';
import { decodeArray } from '../../types/array.js';
import { encodeInteger } from '../../types/integer.js';
import { Oid } from '../../types/oid.js';
import type { Execution } from '../execution.js';
import { Arguments } from '../session/arguments.js';
import { encodeKeys, encodeSeries, keyRelation, seriesOf } from './key-relation.js';

/** The most values of a collated column to have Postgres sort. */
const MAX_SORTED_VALUES = 20_000;

export interface Wanted {
  filter: Filter;
  order: readonly SortKey[];
  /** Rows that tie on `order` are not interchangeable. */
  tiesMatter: boolean;
  count: number;
  maxHits: number;
}

export async function firstRows(execution: Execution, table: IndexedTable, wanted: Wanted): Promise<Hits | undefined> {
  const { filter, order, tiesMatter, count, maxHits } = wanted;
  const top = (keys: number, ties: boolean): Promise<Hits | undefined> =>
    execution.select(table, { filter, maxHits, top: { order: order.slice(0, keys), count, ties } });
  if (order.length === 0) return tiesMatter ? execution.select(table, { filter, maxHits }) : top(0, false);

  const types = order.map(({ column }) => table.columns[column].type);
  const awkward = types.findIndex(({ ordered, canonical }) => !ordered || !canonical);
  if (awkward < 0) return top(order.length, tiesMatter);
  // Among equal values with different keys, any order will do as long as nothing else tells them apart.
  if (types[awkward].ordered && awkward === order.length - 1 && !tiesMatter) return top(order.length, false);
  if (awkward > 0) return top(awkward, true);

  const column = table.columns[order[0].column];
  if (!column.type.ordered) return column.type.canonical ? byCollation(execution, table, column, wanted) : undefined;
  const hits = await top(1, true);
  return hits && withEquals(execution, table, column, wanted, hits);
}

/** Adds the rows whose key comes next, in case their value equals the last one's, as `1.0` does `1.00`. */
async function withEquals(
  execution: Execution,
  table: IndexedTable,
  { number, type, facts }: Column,
  { filter, order, maxHits }: Wanted,
  hits: Hits,
): Promise<Hits | undefined> {
  if (hits.complete) return hits;
  const measures = [{ kind: order[0].descending ? 'max' : 'min', column: number } as const];
  const cube = await execution.cube(table, { filter, exclude: hits.ctids, dimensions: [], measures, maxCells: 1 });
  const next = cube?.measures[0][0] as Key | null | undefined;
  if (next === null || next === undefined) return next === null ? hits : undefined;
  const position = type.locate({ type: facts.oid, bytes: type.fromKey(next) }, execution.setting.state.settings);
  if (position === undefined) return undefined;
  if (position.low.key === position.high.key) return hits;
  const equals = and([filter, range(number, position.low, position.high)]);
  const more = await execution.select(table, { filter: equals, maxHits });
  if (more === undefined) return undefined;
  // The guard counts the hits, so none may be there twice.
  const known = new Set(hits.ctids);
  return { ctids: concatenate([hits.ctids, more.ctids.filter((ctid) => !known.has(ctid))]), complete: false };
}

/** Has Postgres sort the values that occur, takes those that come first whole, and goes on within the last of them. */
async function byCollation(
  execution: Execution,
  table: IndexedTable,
  column: Column,
  wanted: Wanted,
): Promise<Hits | undefined> {
  const { filter, order, count, maxHits } = wanted;
  const maxCells = Math.min(MAX_SORTED_VALUES, Math.ceil(maxHits / 2));
  const cube = await execution.cube(table, {
    filter,
    dimensions: [column.number],
    measures: [{ kind: 'count' }],
    maxCells,
  });
  if (cube === undefined) return undefined;
  if (cube.cells === 0) return { ctids: new Float64Array(), complete: true };

  const [values] = cube.dimensions;
  const sorted = await sortedPositions(execution, column, values, order[0]);
  let before = 0;
  let last = 0;
  while (last < sorted.length - 1 && before + (cube.measures[0][sorted[last]] as number) < count) {
    before += cube.measures[0][sorted[last++]] as number;
  }
  const within = (cells: number[]): Filter =>
    and([
      filter,
      among(
        column.number,
        cells.map((cell) => values[cell]),
      ),
    ]);
  const whole = await execution.select(table, { filter: within(sorted.slice(0, last)), maxHits });
  const rest = { ...wanted, filter: within([sorted[last]]), order: order.slice(1), count: count - before };
  const part = whole && (await firstRows(execution, table, rest));
  if (!whole || !part) return undefined;
  return { ctids: concatenate([whole.ctids, part.ctids]), complete: part.complete && last === sorted.length - 1 };
}

async function sortedPositions(
  execution: Execution,
  column: Column,
  values: readonly (Key | null)[],
  { descending, nullsFirst }: SortKey,
): Promise<number[]> {
  const args = new Arguments();
  const positions = await encodeSeries(Oid.int4, [...values.keys()], (at) => encodeInteger(BigInt(at), 4));
  const series = [seriesOf(column, 'value'), { name: 'position', element: Oid.int4, conversion: '' }];
  const relation = keyRelation('v', series, [await encodeKeys(column, values), positions], args);
  const direction = `${descending ? 'DESC' : 'ASC'} NULLS ${nullsFirst ? 'FIRST' : 'LAST'}`;
  const sql = `SELECT pg_catalog.array_agg(v.position ORDER BY v.value ${direction}) FROM ${relation}`;
  const [[array]] = await execution.setting.attempt.ask({ sql, args, reusable: true });
  return (decodeArray(array as Buffer)?.items ?? []).map((bytes) => (bytes as Buffer).readInt32BE());
}
