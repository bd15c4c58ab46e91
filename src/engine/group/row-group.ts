import { gallop, lowerBound } from '../arrays.js';
import type { Address } from '../kernels.js';
import type { Lane } from '../lane.js';
import type { ColumnNumber } from '../query.js';
import { Column } from './column.js';
import { BLOCK_BYTES, blocksFor, descriptorOffset, HEADER, ID_BYTES } from './format.js';

/** Reads a row group where it lies. It is cheap to make and remembers nothing of a group's contents. */
export class RowGroup {
  readonly rows: number;
  readonly blocks: number;

  constructor(
    readonly lane: Lane,
    readonly address: Address,
  ) {
    this.rows = this.header(HEADER.rows);
    this.blocks = blocksFor(this.rows);
  }

  get id(): string {
    const start = this.address + HEADER.id * 4;
    return this.lane.bytes.toString('hex', start, start + ID_BYTES);
  }

  get bitmapBytes(): number {
    return this.blocks * BLOCK_BYTES;
  }

  column(column: ColumnNumber): Column {
    return new Column(this.lane, this.address + descriptorOffset(column), this.rows);
  }

  count(bitmap: Address): number {
    return this.lane.kernels.countBitmap(bitmap, this.blocks);
  }

  /** The ctids of a bitmap's first `limit` rows, as a view of `lane.keys`. */
  ctidsOf(bitmap: Address, limit = this.rows): Float64Array {
    const { kernels, work, rows, keys, f64 } = this.lane;
    const count = Math.min(kernels.listRows(bitmap, this.blocks, work, rows), limit);
    const runRows = this.address + this.header(HEADER.runRows);
    const runCtids = this.address + this.header(HEADER.runCtids);
    kernels.ctidsOfRows(rows, count, runRows, runCtids, this.header(HEADER.runs), keys);
    return f64.subarray(keys >> 3, (keys >> 3) + count);
  }

  /** The distinct rows, live or not, that have one of the sorted `ctids`. */
  findRows(ctids: Float64Array): number[] {
    const { f64, u16 } = this.lane;
    const firstCtid = f64[(this.address + HEADER.firstCtid * 4) >> 3];
    const endCtid = f64[(this.address + HEADER.lastCtid * 4) >> 3] + 1;
    const start = lowerBound(ctids, firstCtid);
    const end = lowerBound(ctids, endCtid, start);
    const runs = this.header(HEADER.runs);
    const runCtids = (this.address + this.header(HEADER.runCtids)) >> 3;
    const runRows = (this.address + this.header(HEADER.runRows)) >> 1;
    const sparse = runs > (end - start) * 8;
    const rows: number[] = [];
    let run = 0;
    for (let i = start; i < end; i++) {
      const ctid = ctids[i];
      if (i > start && ctid === ctids[i - 1]) continue;
      // Runs are mostly pages, evenly spread, and a search from a good guess misses the cache only once.
      const guess = sparse ? Math.floor(((ctid - firstCtid) / (endCtid - firstCtid)) * runs) : run;
      run = gallop(f64, ctid, runCtids, runCtids + runs, runCtids + guess) - runCtids;
      const row = u16[runRows + run] + (ctid - f64[runCtids + run]);
      if (row < (run + 1 < runs ? u16[runRows + run + 1] : this.rows)) rows.push(row | 0);
    }
    return rows;
  }

  private header(word: number): number {
    return this.lane.i32[(this.address >> 2) + word];
  }
}
