import type { BatchColumn, RowBatch } from '../row-batch.js';
import type { Column } from './column.js';
import { CONTAINER, FORM } from './format.js';
import type { RowGroup } from './row-group.js';

/** Appends a group's live rows to a batch. */
export function decodeGroup(group: RowGroup, live: Uint8Array | undefined, batch: RowBatch): void {
  const { lane } = group;
  if (live) lane.bytes.set(live, lane.selection);
  else lane.kernels.fillBitmap(lane.selection, group.rows);
  const first = batch.rows;
  for (const ctid of group.ctidsOf(lane.selection)) batch.pushCtid(ctid);
  batch.columns.forEach((target, number) => {
    const column = group.column(number);
    if (target.storage === 'terms') appendTerms(column, target, first);
    else appendKeys(column, target, first);
  });
}

function appendKeys(column: Column, { storage, present, words, pool }: BatchColumn, first: number): void {
  const { lane } = column;
  const codes = lane.words(lane.codes, column.decode(lane.selection));
  for (let i = 0; i < codes.length; i++) present[first + i] = Number(codes[i] < column.keys);
  if (storage === 'integer') {
    column.decodeKeys(codes.length);
    words.set(lane.words(lane.keys, codes.length * 2), first * 2);
    return;
  }
  // On first use, so that keys which only dead rows had are left behind.
  const entries = new Int32Array(column.keys).fill(-1);
  codes.forEach((code, i) => {
    if (code === column.keys) return;
    if (entries[code] < 0) entries[code] = pool.intern(lane.bytes, column.keyStart(code), column.keyStart(code + 1));
    words[first + i] = entries[code];
  });
}

function appendTerms(column: Column, target: BatchColumn, first: number): void {
  const { lane, rows, blocks } = column;
  const batchRows = new Int32Array(rows).fill(-1);
  const liveRows = lane.kernels.listRows(lane.selection, blocks, lane.work, lane.rows);
  for (let i = 0; i < liveRows; i++) batchRows[lane.u16[(lane.rows >> 1) + i]] = first + i;
  target.present.fill(1, first, first + liveRows);

  for (let code = 0; code < column.codes; code++) {
    let list = column.data + column.container(code, CONTAINER.offset);
    if (column.container(code, CONTAINER.form) !== FORM.list) {
      lane.kernels.clearBitmap(lane.spare, blocks);
      lane.kernels.uniteContainers(lane.spare, blocks, column.data, code, code + 1);
      lane.kernels.listRows(lane.spare, blocks, lane.work, lane.rows);
      list = lane.rows;
    }
    let term: number | undefined;
    for (let i = 0, count = column.container(code, CONTAINER.rows); i < count; i++) {
      const row = batchRows[lane.u16[(list >> 1) + i]];
      if (row < 0) continue;
      if (code === column.keys) {
        target.present[row] = 0;
      } else {
        term ??= target.pool.intern(lane.bytes, column.keyStart(code), column.keyStart(code + 1));
        target.post(row, term);
      }
    }
  }
}
