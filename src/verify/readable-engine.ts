import { setImmediate as nextTurn } from 'node:timers/promises';
import { Engine } from '../engine/engine.js';
import { LiveGroup, type GenerationHandle } from '../engine/generation.js';
import type { Column } from '../engine/group/column.js';
import { decodeGroup } from '../engine/group/decode.js';
import { Lane, MAIN_LANE } from '../engine/lane.js';
import { RowBatch } from '../engine/row-batch.js';
import { hashColumn, type Fingerprints } from './fingerprints.js';

/** A row group that seems to have only one of its columns. */
class GroupColumn extends LiveGroup {
  shown = 0;

  override column(): Column {
    return super.column(this.shown);
  }
}

/** An engine that can also list a generation's rows, which no query needs. */
export class ReadableEngine extends Engine {
  private readonly readers: Lane[] = [];

  override addArena(memory: WebAssembly.Memory): void {
    super.addArena(memory);
    this.readers.push(new Lane(memory, MAIN_LANE));
  }

  /** It shares the main thread's lane with queries, so it keeps nothing there when it yields, after each column. */
  async *rowsOf(handle: GenerationHandle, exclude: Float64Array): AsyncGenerator<Fingerprints> {
    const sorted = exclude.toSorted();
    const batches = new Map(handle.storages.map((storage) => [storage, new RowBatch([storage])]));
    for (let index = 0; index < handle.groups; index++) {
      const group = new GroupColumn(this.readers, handle, index);
      const { selection, bytes } = group.lane;
      group.selectLive(selection);
      const live = new Uint8Array(bytes.subarray(selection, selection + group.bitmapBytes));
      for (const row of group.findRows(sorted)) live[row >> 3] &= ~(1 << (row & 7));

      const rows: Fingerprints = { ctids: new Float64Array(), columns: [] };
      for (const [column, storage] of handle.storages.entries()) {
        const batch = batches.get(storage)!;
        batch.clear();
        group.shown = column;
        decodeGroup(group, live, batch);
        rows.ctids = batch.ctids.subarray(0, batch.rows);
        rows.columns.push(hashColumn(batch.columns[0], batch.rows));
        await nextTurn();
      }
      yield rows;
    }
  }
}
