import type { Cube, Filter, Key, Measure } from '../../engine/query.js';
import type { Column } from '../../spoof/indexed-table.js';
import { partsOf, type Part } from '../../spoof/partials.js';
import type { AggregatePlan } from '../../spoof/plan.js';
import type { Row } from '../../wire/backend.js';

/** `NaN` is a sum with a NaN in it. */
export type Figure = number | Key | null;

/** A measure, and what it takes to apply it to a row that the server sent. */
interface Slot {
  measure: Measure;
  column?: Column;
  /** The aggregate whose FILTER applies. */
  filtered?: number;
}

/** Which of the engine's measures an aggregate plan needs, and where each aggregate finds its own. */
export class Measures {
  /** The first counts the rows. */
  readonly slots: Slot[] = [{ measure: { kind: 'count' } }];
  private readonly places: Partial<Record<Part | 'greatest', number>>[];

  /** `filters` has the rows of each aggregate's FILTER clause. */
  constructor(
    readonly plan: AggregatePlan,
    filters: readonly (Filter | undefined)[],
  ) {
    this.places = plan.aggregates.map((aggregate, number) => {
      const { name, column } = aggregate;
      const add = (kind: Measure['kind']): number => this.add(kind, column, filters[number], number);
      const parts = partsOf(aggregate);
      const sums = parts.includes('value') && name !== 'min' && name !== 'max';
      return {
        count: parts.includes('count') ? add('count') : undefined,
        value: sums ? add('sum') : name === 'min' || name === 'max' ? add(name) : undefined,
        greatest: sums && column?.type.summable?.greatest !== undefined ? add('max') : undefined,
      };
    });
  }

  /** One part of an aggregate, for each cell. */
  figures(cube: Cube, aggregate: number, part: Part): Figure[] {
    const place = this.places[aggregate];
    const figures = cube.measures[place[part] as number];
    const greatest = this.plan.aggregates[aggregate].column?.type.summable?.greatest;
    if (part === 'count' || place.greatest === undefined || greatest === undefined) return figures;
    const maxima = cube.measures[place.greatest] as (bigint | null)[];
    return figures.map((sum, cell) => ((maxima[cell] ?? 0n) > greatest ? NaN : sum));
  }

  private add(
    kind: Measure['kind'],
    column: Column | undefined,
    filter: Filter | undefined,
    aggregate: number,
  ): number {
    const same = this.slots.findIndex(
      (slot) => slot.measure.kind === kind && slot.column === column && !slot.measure.filter,
    );
    if (same >= 0 && !filter) return same;
    const measure = { kind, column: column?.number, filter } as Measure;
    return this.slots.push({ measure, column, filtered: filter && aggregate }) - 1;
  }
}

/** A changed row that matches, as the guard's statement returns it. */
export interface ChangedRow {
  keys: Map<Column, Key | null>;
  /** The aggregates whose FILTER it fails. */
  excluded: Set<number>;
}

/** The row has the dirty set's place, then a value for each of the plan's expressions, then one for each FILTER. */
export function changedRow(plan: AggregatePlan, row: Row): ChangedRow {
  const changed: ChangedRow = { keys: new Map(), excluded: new Set() };
  let at = 1;
  for (const column of plan.expressions.keys()) {
    const bytes = row[at++];
    changed.keys.set(column, bytes && column.type.toKey(bytes));
  }
  plan.aggregates.forEach(({ filter }, number) => {
    if (filter && row[at++]?.[0] !== 1) changed.excluded.add(number);
  });
  return changed;
}

/** Adds rows to a cube. Unless `merge`, a group may end up with two cells, which Postgres then combines. */
export function addRows(cube: Cube, { plan, slots }: Measures, rows: readonly ChangedRow[], merge: boolean): void {
  const cells = new Map<string, number>();
  for (let cell = 0; merge && rows.length > 0 && cell < cube.cells; cell++) {
    cells.set(cellName(cube.dimensions.map((keys) => keys[cell])), cell);
  }
  for (const { keys, excluded } of rows) {
    const coordinates = plan.dimensions.map((column) => keys.get(column) ?? null);
    const name = cellName(coordinates);
    const cell = cells.get(name) ?? cube.cells++;
    if (!cells.has(name)) {
      cells.set(name, cell);
      coordinates.forEach((key, at) => cube.dimensions[at].push(key));
      slots.forEach(({ measure }, at) => cube.measures[at].push(measure.kind === 'count' ? 0 : null));
    }
    slots.forEach(({ measure, column, filtered }, at) => {
      const key = column ? (keys.get(column) ?? null) : 0n;
      if (key === null || (filtered !== undefined && excluded.has(filtered))) return;
      cube.measures[at][cell] = accumulate(measure.kind, cube.measures[at][cell], key);
    });
  }
}

function accumulate(kind: Measure['kind'], figure: Figure, key: Key): Figure {
  if (kind === 'count') return (figure as number) + 1;
  if (figure === null) return key;
  if (kind === 'sum') return (figure as bigint) + (key as bigint);
  return key < figure === (kind === 'min') ? key : figure;
}

function cellName(keys: readonly (Key | null)[]): string {
  let name = '';
  for (const key of keys) name += typeof key === 'string' ? `${key.length}:${key}` : `${key};`;
  return name;
}
