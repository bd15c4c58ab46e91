import type { BytePool } from '../byte-pool.js';
import type { Lane } from '../lane.js';
import type { BatchColumn } from '../row-batch.js';
import { ContainerPlan } from './container-plan.js';
import {
  bitsFor,
  BLOCK_BYTES,
  BLOCK_ROWS,
  blocksFor,
  CACHE_LINE,
  COLUMN,
  LAYOUT,
  MAX_CODE_BITS,
  MAX_CONTAINER_CODES,
  STORAGES,
} from './format.js';

/** Containers read less than slices do for an equality, which is worth this many times the memory. */
const CONTAINER_ALLOWANCE = 2.6;

/** A column's sections, in private memory. The descriptor lacks their offsets. */
export interface EncodedColumn {
  descriptor: Int32Array;
  dictionary: Uint8Array | undefined;
  data: Uint8Array;
}

/** @param order the batch's row for each row of the group, if they differ */
export function encodeColumn(lane: Lane, column: BatchColumn, batchRows: number, order?: Int32Array): EncodedColumn {
  const rows = order?.length ?? batchRows;
  const descriptor = lane.words(lane.work, CACHE_LINE / 4).fill(0);
  descriptor[COLUMN.storage] = STORAGES.indexOf(column.storage);

  let dictionary: Uint8Array | undefined;
  let plan: ContainerPlan | undefined;
  if (column.storage === 'integer') {
    loadKeys(lane, column, rows, order);
    dictionary = codeIntegers(lane, descriptor, rows);
  } else {
    const { section, ranks } = sortPool(column.pool);
    dictionary = section;
    descriptor[COLUMN.keys] = ranks.length;
    if (column.storage === 'bytes') codeBytes(lane.words(lane.codes, rows), descriptor, column, ranks, order);
    else plan = planTerms(descriptor, column, ranks, batchRows, order);
  }

  const codes = descriptor[COLUMN.keys] + Math.sign(descriptor[COLUMN.nulls]);
  const bits = (descriptor[COLUMN.bits] = bitsFor(codes));
  const blocks = blocksFor(rows);
  const sliceBytes = blocks * bits * BLOCK_BYTES;
  if (!plan && bits > 0 && codes <= MAX_CONTAINER_CODES) {
    const candidate = new ContainerPlan(rows, codes, lane.words(lane.codes, rows));
    if (candidate.weight <= sliceBytes * CONTAINER_ALLOWANCE) plan = candidate;
  }
  descriptor[COLUMN.layout] = plan ? LAYOUT.containers : LAYOUT.slices;
  if (plan) return { descriptor: descriptor.slice(), dictionary, data: plan.write() };

  lane.words(lane.codes, blocks * BLOCK_ROWS).fill(0, rows);
  lane.kernels.packSlices(lane.codes, bits, blocks, lane.slices);
  return { descriptor: descriptor.slice(), dictionary, data: lane.copyOut(lane.slices, sliceBytes) };
}

/** Puts the keys in `lane.keys`, and whether each is present in `lane.rows`. */
function loadKeys(lane: Lane, { words, present }: BatchColumn, rows: number, order?: Int32Array): void {
  const keys = lane.words(lane.keys, rows * 2);
  const flags = lane.bytes.subarray(lane.rows, lane.rows + rows);
  if (!order) {
    keys.set(words.subarray(0, rows * 2));
    flags.set(present.subarray(0, rows));
    return;
  }
  for (let row = 0; row < rows; row++) {
    keys[row * 2] = words[order[row] * 2];
    keys[row * 2 + 1] = words[order[row] * 2 + 1];
    flags[row] = present[order[row]];
  }
}

/** Writes `lane.codes` by frame of reference or by a dictionary, whichever is smaller, and returns the dictionary. */
function codeIntegers(lane: Lane, descriptor: Int32Array, rows: number): Uint8Array | undefined {
  const { kernels, keys, rows: present, work: column, table, dictionary, codes } = lane;
  kernels.measureKeys(keys, present, rows, column);
  const [min, max, step] = lane.i64.subarray(column >> 3, (column >> 3) + 3);
  const nullCodes = Math.sign(descriptor[COLUMN.nulls]);
  const frame = descriptor[COLUMN.nulls] === rows ? 0 : Number((max - min) / BigInt.asUintN(64, step)) + 1;
  const limit = frame + nullCodes > 2 ** MAX_CODE_BITS ? rows : dictionaryLimit(rows, frame, nullCodes);
  const distinct = limit > 0 ? kernels.numberKeys(keys, present, rows, limit, table, dictionary) : -1;
  if (distinct < 0) {
    descriptor[COLUMN.keys] = frame;
    kernels.frameKeys(keys, present, rows, column, codes);
    return undefined;
  }
  descriptor[COLUMN.keys] = distinct;
  kernels.sortKeys(dictionary, distinct, column, table);
  kernels.rankKeys(keys, present, rows, dictionary, distinct, table, codes);
  return lane.copyOut(dictionary, distinct * 8);
}

/** The most keys that a dictionary may have and still save memory over a frame of `frame` codes. */
function dictionaryLimit(rows: number, frame: number, nullCodes: number): number {
  const frameBits = bitsFor(frame + nullCodes);
  let limit = 0;
  for (let bits = 1; bits < frameBits; bits++) {
    const affordable = blocksFor(rows) * (BLOCK_BYTES / 8) * (frameBits - bits);
    limit = Math.max(limit, Math.min(2 ** bits - nullCodes, affordable));
  }
  return Math.min(limit, rows);
}

/** The dictionary of a pool's strings, and each string's code. */
function sortPool(pool: BytePool): { section: Uint8Array; ranks: Int32Array } {
  const { bytes, offsets, size } = pool;
  const ranks = new Int32Array(size);
  let end = (size + 1) * 4;
  const section = new Uint8Array(end + pool.byteLength);
  const starts = new Int32Array(section.buffer, 0, size + 1);
  pool.sorted().forEach((entry, rank) => {
    ranks[entry] = rank;
    starts[rank] = end;
    for (let at = offsets[entry]; at < offsets[entry + 1]; at++) section[end++] = bytes[at];
  });
  starts[size] = end;
  return { section, ranks };
}

function codeBytes(
  codes: Int32Array,
  descriptor: Int32Array,
  { words, present }: BatchColumn,
  ranks: Int32Array,
  order?: Int32Array,
): void {
  for (let row = 0; row < codes.length; row++) {
    const source = order ? order[row] : row;
    if (present[source]) {
      codes[row] = ranks[words[source]];
    } else {
      codes[row] = ranks.length;
      descriptor[COLUMN.nulls]++;
    }
  }
}

/** Lists the distinct pairs of a row and a code, by row. A NULL row has the one code of NULL. */
function planTerms(
  descriptor: Int32Array,
  { words, present, postings }: BatchColumn,
  ranks: Int32Array,
  batchRows: number,
  order?: Int32Array,
): ContainerPlan {
  const lastPosting = new Int32Array(batchRows).fill(-1);
  const earlierPosting = new Int32Array(postings);
  for (let posting = 0; posting < postings; posting++) {
    earlierPosting[posting] = lastPosting[words[posting * 2]];
    lastPosting[words[posting * 2]] = posting;
  }

  const rows = order?.length ?? batchRows;
  const pairCodes = new Int32Array(postings + rows);
  const pairRows = new Uint16Array(postings + rows);
  const lastRow = new Int32Array(ranks.length).fill(-1);
  let pairs = 0;
  for (let row = 0; row < rows; row++) {
    const source = order ? order[row] : row;
    if (!present[source]) {
      descriptor[COLUMN.nulls]++;
      pairRows[pairs] = row;
      pairCodes[pairs++] = ranks.length;
      continue;
    }
    for (let posting = lastPosting[source]; posting >= 0; posting = earlierPosting[posting]) {
      const code = ranks[words[posting * 2 + 1]];
      if (lastRow[code] === row) continue;
      lastRow[code] = pairRows[pairs] = row;
      pairCodes[pairs++] = code;
    }
  }
  return new ContainerPlan(
    rows,
    ranks.length + Math.sign(descriptor[COLUMN.nulls]),
    pairCodes.subarray(0, pairs),
    pairRows,
  );
}
