import { ascending, withRoom } from '../arrays.js';
import type { Column } from '../group/column.js';
import type { RowGroup } from '../group/row-group.js';
import type { CubeQuery, Storage } from '../query.js';
import { COST } from '../scan/costs.js';
import { planBoth, planFor, planNull } from '../scan/plan.js';
import { type Predicate, prepare, scalarStorageOf } from '../scan/predicate.js';
import type { Pace, Scan } from '../scan/scan.js';
import { narrow, negate, type Plan } from '../scan/step.js';
import { type Accumulator, accumulatorFor } from './accumulators.js';
import { GroupCells } from './group-cells.js';
import { keyReader, KeyTable } from './key-table.js';
import type { PackedCube } from './packed-cube.js';
import { TupleTable } from './tuple-table.js';

/** What a query asks for, apart from its rows. */
export type CubeShape = Pick<CubeQuery, 'dimensions' | 'measures' | 'maxCells'>;

export function buildCube(scan: Scan, query: CubeQuery): PackedCube | undefined {
  const { storages } = scan.handle;
  const builder = new CubeBuilder(query, storages);
  const predicate = prepare(query.filter, storages);
  const exclude = query.exclude?.length ? ascending(query.exclude) : undefined;
  for (const group of scan.groups()) {
    const rows = scan.select(group, planFor(predicate, group), exclude);
    if (rows > 0) builder.addGroup(group, rows, scan.pace);
    if (builder.overflows) break;
  }
  return builder.pack();
}

export function mergeCubes(
  shape: CubeShape,
  storages: readonly Storage[],
  parts: PackedCube[],
): PackedCube | undefined {
  const builder = new CubeBuilder(shape, storages);
  for (const part of parts) builder.absorb(part);
  return builder.pack();
}

/** Gathers the cells of row groups, or of partial cubes. A cell is a tuple of its keys' ids. */
class CubeBuilder {
  private readonly keys: KeyTable[];
  private readonly cells: TupleTable;
  private readonly accumulators: Accumulator[];
  private readonly filters: (Predicate | undefined)[];
  /** The tuples of the cells being added, and their numbers here. */
  private tuples = new Int32Array(0);
  private targets = new Int32Array(0);

  constructor(
    private readonly shape: CubeShape,
    storages: readonly Storage[],
  ) {
    this.keys = shape.dimensions.map((column) => new KeyTable(scalarStorageOf(storages, column)));
    this.cells = new TupleTable(shape.dimensions.length);
    this.accumulators = shape.measures.map((measure) => accumulatorFor(measure, storages));
    this.filters = shape.measures.map(({ filter }) => filter && prepare(filter, storages));
    if (shape.dimensions.length === 0) this.internTuples(1);
  }

  get overflows(): boolean {
    return this.cells.size > this.shape.maxCells;
  }

  /** Adds the `rows` rows of `lane.selection`. */
  addGroup(group: RowGroup, rows: number, pace: Pace): void {
    const { dimensions, measures } = this.shape;
    const cells = dimensions.length > 0 ? this.placeRows(group, rows, pace) : undefined;
    if (this.overflows) return;
    for (let index = 0; index < measures.length; index++) {
      const { kind, column: number } = measures[index];
      const filter = this.filters[index];
      const column = number === undefined ? undefined : group.column(number);
      let plan = filter ? planFor(filter, group) : true;
      // By cell, the measures that decode the column see its NULLs for themselves.
      if (column && (!cells || kind === 'count')) plan = planBoth(group, plan, negate(planNull(column)));
      if (plan === false || column?.nulls === group.rows) continue;
      if (column || plan !== true) pace((plan === true ? 0 : plan.cost) + (cells ? rows * COST.measureRow : 0));
      if (cells) this.accumulators[index].addCells(column, plan, cells, this.targets);
      else addWhole(this.accumulators[index], group, column, plan, rows);
    }
  }

  absorb(part: PackedCube): void {
    const width = this.keys.length;
    this.tuples = withRoom(this.tuples, part.cells * width);
    this.keys.forEach((table, dimension) => {
      const keyOf = keyReader(part.keys[dimension]);
      for (let at = dimension; at < part.cells * width; at += width)
        this.tuples[at] = table.idOf(keyOf(part.tuples[at]));
    });
    this.internTuples(part.cells);
    const targets = this.targets.subarray(0, part.cells);
    this.accumulators.forEach((accumulator, index) => accumulator.absorb(part.figures[index], targets));
  }

  pack(): PackedCube | undefined {
    if (this.overflows) return undefined;
    const { size, tuples } = this.cells;
    return {
      cells: size,
      keys: this.keys.map((table) => table.pack()),
      tuples,
      figures: this.accumulators.map((accumulator) => accumulator.pack(size)),
    };
  }

  /** Sorts the selection into the group's cells, and sets `targets` for them. */
  private placeRows(group: RowGroup, rows: number, pace: Pace): GroupCells {
    const columns = this.shape.dimensions.map((column) => group.column(column));
    const cells = new GroupCells(group, columns, rows);
    const count = cells.used.length;
    pace(count * (columns.length + this.accumulators.length) * COST.groupCell);
    this.tuples = withRoom(this.tuples, count * columns.length);
    columns.forEach((column, dimension) => {
      cells.decodeDimension(dimension);
      this.keys[dimension].identify(column, count, this.tuples, dimension, columns.length);
    });
    this.internTuples(count);
    return cells;
  }

  private internTuples(count: number): void {
    const { cells, tuples } = this;
    const targets = (this.targets = withRoom(this.targets, count));
    for (let i = 0; i < count; i++) targets[i] = cells.intern(tuples, i * cells.width);
    for (const accumulator of this.accumulators) accumulator.reserve(cells.size);
  }
}

function addWhole(
  accumulator: Accumulator,
  group: RowGroup,
  column: Column | undefined,
  plan: Plan,
  rows: number,
): void {
  const { kernels, selection, subset } = group.lane;
  if (plan === true) return accumulator.addWhole(column, selection, rows);
  kernels.copyBitmap(subset, selection, group.blocks);
  if (narrow(plan, subset)) accumulator.addWhole(column, subset, group.count(subset));
}
