import type { TableState } from '../engine/table-state.js';
import type { Layout } from './layout.js';
import type { GenerationRow } from './ledger.js';

/** A state of a table's index, and the row that records its snapshot. It starts with one reference to each. */
export class Generation {
  constructor(
    readonly row: GenerationRow,
    readonly state: TableState,
    readonly layout: Layout,
    /** The table's size. */
    readonly pages: number,
  ) {}

  retain(): this {
    this.row.retain();
    this.state.retain();
    return this;
  }

  release(): void {
    this.row.releaseAfterGrace();
    this.state.release();
  }
}
