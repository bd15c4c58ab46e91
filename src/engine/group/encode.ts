import { randomFillSync } from 'node:crypto';

import type { RowBatch } from '../row-batch.js';
import type { Allocation, Store } from '../store.js';
import { encodeColumn } from './encode-column.js';
import { align, COLUMN, CTID_LIMIT, descriptorOffset, HEADER, ID_BYTES, MAGIC, VERSION } from './format.js';

/** Writes a batch that is not empty as a row group. The batch is left as it was. */
export function encodeGroup(store: Store, batch: RowBatch): Allocation {
  const given = batch.ctids.subarray(0, batch.rows);
  const order = ctidOrder(given);
  const ctids = order ? Float64Array.from(order, (row) => given[row]) : given;

  const head = new Int32Array(descriptorOffset(batch.columns.length) / 4);
  const sections: { offset: number; content: ArrayBufferView }[] = [];
  let byteLength = 0;
  const place = (content: ArrayBufferView): number => {
    const offset = byteLength;
    sections.push({ offset, content });
    byteLength += align(content.byteLength);
    return offset;
  };
  place(head);

  const runRows = runStarts(ctids);
  head[HEADER.magic] = MAGIC;
  head[HEADER.version] = VERSION;
  head[HEADER.rows] = ctids.length;
  head[HEADER.columns] = batch.columns.length;
  head[HEADER.runs] = runRows.length;
  head[HEADER.runCtids] = place(new Float64Array(runRows.map((row) => ctids[row])));
  head[HEADER.runRows] = place(new Uint16Array(runRows));
  randomFillSync(new Uint8Array(head.buffer, HEADER.id * 4, ID_BYTES));
  new Float64Array(head.buffer, HEADER.firstCtid * 4, 2).set([ctids[0], ctids[ctids.length - 1]]);

  batch.columns.forEach((column, number) => {
    const { descriptor, dictionary, data } = encodeColumn(store.lanes[0], column, batch.rows, order);
    const offset = descriptorOffset(number);
    if (dictionary) descriptor[COLUMN.dictionary] = place(dictionary) - offset;
    descriptor[COLUMN.data] = place(data) - offset;
    head.set(descriptor, offset / 4);
  });
  head[HEADER.byteLength] = byteLength;

  const blob = store.allocate(byteLength);
  const target = store.view(blob);
  for (const { offset, content } of sections) {
    target.set(new Uint8Array(content.buffer, content.byteOffset, content.byteLength), offset);
    // The padding goes into checkpoints, and must not show what the memory held before.
    target.fill(0, offset + content.byteLength, offset + align(content.byteLength));
  }
  return blob;
}

/** The batch's rows by ascending ctid, without those that a later one replaces; `undefined` if that is how they are. */
function ctidOrder(ctids: Float64Array): Int32Array | undefined {
  let ascending = true;
  for (let row = 0; row < ctids.length; row++) {
    const ctid = ctids[row];
    if (!(Number.isInteger(ctid) && ctid >= 0 && ctid < CTID_LIMIT)) throw new RangeError(`invalid ctid ${ctid}`);
    if (row > 0 && ctid <= ctids[row - 1]) ascending = false;
  }
  if (ascending) return undefined;
  // A stable merge sort, which is quick on the sorted stretches that a merge of groups consists of.
  const rows = Array.from(ctids.keys()).sort((a, b) => (ctids[a] < ctids[b] ? -1 : ctids[a] > ctids[b] ? 1 : 0));
  return new Int32Array(rows.filter((row, i) => i + 1 === rows.length || ctids[rows[i + 1]] !== ctids[row]));
}

function runStarts(ctids: Float64Array): number[] {
  const starts = [0];
  for (let row = 1; row < ctids.length; row++) if (ctids[row] !== ctids[row - 1] + 1) starts.push(row);
  return starts;
}
