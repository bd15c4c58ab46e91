import type { Column } from '../group/column.js';
import { BLOCK_BYTES } from '../group/format.js';
import type { RowGroup } from '../group/row-group.js';
import { MAX_CELL_BITS } from '../lane.js';
import { negate, narrow, type Plan } from '../scan/step.js';

/** Counting one cell by popcounts takes about as long as decoding and counting this many rows, per block. */
export const ROWS_PER_PATTERN = 24;

/** Whether cells of so many bits can index a table that is not much larger than the selection. */
export function isDirect(bits: number, rows: number): boolean {
  return bits <= MAX_CELL_BITS && 1 << bits <= rows * 32;
}

/**
 * Sorts the selected rows of one group into slots of `lane.table`. A row's slot is its dimensions' codes side by side
 * if they are narrow enough. Otherwise each row has its own, and only the query's hash table brings equal ones together.
 */
export class GroupCells {
  readonly slots: number;
  /** The slots that have rows, as a view of `lane.usedCells`. */
  readonly used: Int32Array;
  /** `lane.table` has each slot's number of rows. */
  private counted = false;
  /** `lane.cells` has each row's slot. */
  private assigned = false;
  private readonly direct: boolean;
  private readonly bits: number;

  /** `lane.selection` has `rows` rows, and must stay as it is. */
  constructor(
    readonly group: RowGroup,
    private readonly dimensions: readonly Column[],
    readonly rows: number,
  ) {
    const { lane } = group;
    this.bits = dimensions.reduce((bits, column) => bits + column.bits, 0);
    this.direct = isDirect(this.bits, rows);
    this.slots = this.direct ? 1 << this.bits : rows;
    if (this.direct) {
      this.countRows();
      this.used = lane.words(lane.usedCells, lane.kernels.listCells(lane.table, this.slots, lane.usedCells));
    } else {
      this.used = lane.words(lane.usedCells, rows);
      for (let row = 0; row < rows; row++) this.used[row] = lane.i32[(lane.cells >> 2) + row] = row;
      this.assigned = true;
    }
  }

  /** Writes a dimension's code for each used slot to `lane.codes`. */
  decodeDimension(index: number): void {
    const { kernels, selection, usedCells, codes } = this.group.lane;
    if (!this.direct) return void this.dimensions[index].decode(selection);
    let shift = 0;
    for (let i = 0; i < index; i++) shift += this.dimensions[i].bits;
    kernels.splitCells(usedCells, this.used.length, shift, this.dimensions[index].bits, codes);
  }

  /** Each slot's number of rows. Like the other tables, it is valid until the next call. */
  countRows(): Int32Array {
    const { lane, blocks } = this.group;
    if (!this.counted) {
      this.clearTable(4);
      if (!this.assigned && this.slots * blocks * ROWS_PER_PATTERN <= this.rows) {
        this.addPlanes();
        lane.kernels.countPatterns(lane.selection, lane.planes, this.bits, blocks, lane.work, lane.table);
      } else {
        this.assign();
        lane.kernels.countCells(lane.cells, this.rows, lane.table);
      }
      this.counted = true;
    }
    return lane.words(lane.table, this.slots);
  }

  /**
   * Prepares the tables below. Writes each row's code to `lane.codes`, with a bit above it if the row fails `plan`, so
   * that only the values to be measured are less than `column.keys`. Without a column the others are 0.
   */
  decodeValues(column: Column | undefined, plan: Plan): void {
    const { lane, blocks } = this.group;
    const { kernels, selection, subset } = lane;
    this.assign();
    if (plan !== true) {
      kernels.copyBitmap(subset, selection, blocks);
      narrow(negate(plan), subset);
    }
    let planes = column?.addPlanes(0) ?? 0;
    if (plan !== true) lane.setPlane(planes++, subset);
    kernels.decodeCodes(selection, lane.planes, planes, blocks, lane.work, lane.codes);
    this.counted = false;
  }

  /** Each slot's number of values below `limit`. */
  tally(limit: number): Int32Array {
    const { lane } = this.group;
    this.clearTable(4);
    lane.kernels.tallyCells(lane.cells, this.rows, lane.codes, limit, lane.table);
    return lane.words(lane.table, this.slots);
  }

  /** Each slot's score, as `extremeCells` defines it. */
  extremes(column: Column, greatest: boolean): Int32Array {
    const { lane } = this.group;
    this.clearTable(4);
    lane.kernels.extremeCells(lane.cells, this.rows, lane.codes, column.keys, greatest, lane.table);
    return lane.words(lane.table, this.slots);
  }

  /** Each slot's two words, as `sumCodeCells` defines them. */
  codeSums(column: Column): Int32Array {
    const { lane } = this.group;
    this.clearTable(8);
    lane.kernels.sumCodeCells(lane.cells, this.rows, lane.codes, column.keys, lane.table);
    return lane.words(lane.table, this.slots * 2);
  }

  /** Each slot's sums of low and of high halves. */
  keySums(column: Column): Float64Array {
    const { lane } = this.group;
    column.decodeKeys(this.rows);
    this.clearTable(16);
    lane.kernels.sumKeyCells(lane.cells, this.rows, lane.keys, lane.table);
    return lane.f64.subarray(lane.table >> 3, (lane.table >> 3) + this.slots * 2);
  }

  private clearTable(slotBytes: number): void {
    const { kernels, table } = this.group.lane;
    kernels.clearBitmap(table, Math.ceil((this.slots * slotBytes) / BLOCK_BYTES));
    this.counted = false;
  }

  private addPlanes(): void {
    let planes = 0;
    for (const column of this.dimensions) planes = column.addPlanes(planes);
  }

  private assign(): void {
    if (this.assigned) return;
    const { kernels, selection, planes, work, cells } = this.group.lane;
    this.addPlanes();
    kernels.decodeCodes(selection, planes, this.bits, this.group.blocks, work, cells);
    this.assigned = true;
  }
}
