/**
 * Some values are equal and still print differently: `1.0` and `1.00`, `0` and `-0`. Which of them stands for a group,
 * or is the least, depends on the order in which Postgres meets the rows. So the index answers only if there is no
 * such choice to make.
 */
import type { Cube, Filter, Key } from '../../engine/query.js';
import { among, and, not, or, range } from '../../spoof/filters.js';
import type { Column, IndexedTable } from '../../spoof/indexed-table.js';
import { isMeasured } from '../../spoof/partials.js';
import type { Position } from '../../types/column-type.js';
import type { Execution } from '../execution.js';
import type { ChangedRow, Measures } from './groups.js';

const MAX_KEYS = 10_000;

export interface Summary {
  table: IndexedTable;
  filter: Filter;
  measures: Measures;
  cube: Cube;
  changed: readonly ChangedRow[];
}

export async function hasRivalSpellings(execution: Execution, summary: Summary): Promise<boolean> {
  const { table, filter, measures, cube, changed } = summary;
  const { plan } = measures;
  for (const column of plan.shown) {
    const keys = cube.dimensions[plan.dimensions.indexOf(column)];
    if (!column.type.canonical && !positionsOf(execution, column, keys)) return true;
  }

  for (const [number, aggregate] of plan.aggregates.entries()) {
    const { name, column } = aggregate;
    if ((name !== 'min' && name !== 'max') || !column || column.type.canonical || !isMeasured(aggregate)) continue;
    const results = measures.figures(cube, number, 'value') as (Key | null)[];
    const positions = positionsOf(execution, column, [
      ...results,
      ...changed.map(({ keys }) => keys.get(column) ?? null),
    ]);
    if (positions === undefined) return true;
    const classes = positions.filter(({ low, high }) => low.key !== high.key);
    if (classes.length === 0) continue;
    const equal = or(classes.map(({ low, high }) => range(column.number, low, high)));
    const known = among(column.number, [...results, ...changed.map(({ keys }) => keys.get(column) ?? null)]);
    const rivals = await execution.select(table, { filter: and([filter, equal, not(known)]), maxHits: 0 });
    if (rivals === undefined) return true;
  }
  return false;
}

/** Where the keys' values fall, or `undefined` if two different keys are, or may be, equal values. */
function positionsOf(
  execution: Execution,
  { type, facts }: Column,
  keys: readonly (Key | null)[],
): Position[] | undefined {
  const distinct = new Set(keys);
  distinct.delete(null);
  if (distinct.size > MAX_KEYS) return undefined;
  const positions = new Map<Key, Position>();
  for (const key of distinct as Set<Key>) {
    const position = type.locate({ type: facts.oid, bytes: type.fromKey(key) }, execution.setting.state.settings);
    if (position === undefined || positions.has(position.low.key)) return undefined;
    positions.set(position.low.key, position);
  }
  return [...positions.values()];
}
