import type { Ctid } from '../engine/query.js';
import type { BatchColumn } from '../engine/row-batch.js';

/** Some rows, with a 32-bit hash in place of each value. The arrays are valid only during the call that gets them. */
export interface Fingerprints {
  ctids: Float64Array;
  columns: Int32Array[];
}

const NULL_HASH = 0x6e756c6c;

/** For one `hash`, no two words give the same result. */
export function mix(hash: number, word: number): number {
  let mixed = Math.imul(hash ^ word, 0x2c1b3c6d);
  mixed = Math.imul(mixed ^ (mixed >>> 15), 0x297a2d39);
  return ((mixed ^ (mixed >>> 15)) + 0x9e3779b9) | 0;
}

export function hashCtid(ctid: Ctid): number {
  return mix(mix(0, (ctid / 65536) | 0), ctid % 65536);
}

export function hashColumn(column: BatchColumn, rows: number): Int32Array {
  const { storage, present, words } = column;
  const hashes = new Int32Array(rows);
  const strings = hashStrings(column);
  if (storage === 'terms') {
    // A row may repeat a term, which the index holds once.
    const lastRow = new Int32Array(strings.length).fill(-1);
    for (let at = 0; at < column.postings * 2; at += 2) {
      const [row, term] = [words[at], words[at + 1]];
      if (lastRow[term] !== row) hashes[row] += strings[term];
      lastRow[term] = row;
    }
  }
  for (let row = 0; row < rows; row++) {
    if (!present[row]) hashes[row] = NULL_HASH;
    else if (storage === 'integer') hashes[row] = mix(mix(0, words[row * 2 + 1]), words[row * 2]);
    else if (storage === 'bytes') hashes[row] = strings[words[row]];
  }
  return hashes;
}

function hashStrings({ pool: { bytes, offsets, size } }: BatchColumn): Int32Array {
  const hashes = new Int32Array(size);
  for (let entry = 0; entry < size; entry++) {
    let hash = mix(1, offsets[entry + 1] - offsets[entry]);
    for (let at = offsets[entry]; at < offsets[entry + 1]; at++) hash = mix(hash, bytes[at]);
    hashes[entry] = hash;
  }
  return hashes;
}
