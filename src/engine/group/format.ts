/**
 * The bytes of a row group: a header, a descriptor for each column, then sections that start on cache lines. Numbers
 * are little-endian and offsets are relative, so a group can be copied anywhere. kernels/format.ts mirrors this file.
 */
import type { Storage } from '../query.js';

export const MAGIC = 0x47424454; // "TDBG"
export const VERSION = 1;

export const CACHE_LINE = 64;
export const GROUP_ROWS = 65536;
/** Groups with very long keys close early, at about this size. */
export const GROUP_BYTES_TARGET = 64 * 2 ** 20;
/** A block is the rows of one cache line of a bitmap. Bitmaps are whole blocks, and are 0 past the last row. */
export const BLOCK_ROWS = 512;
export const BLOCK_BYTES = 64;
export const BITMAP_BYTES = GROUP_ROWS / 8;
export const MAX_CODE_BITS = 30;
/** Except for terms, a column has a container for each code only if it has at most this many. */
export const MAX_CONTAINER_CODES = 256;
export const CTID_LIMIT = 2 ** 48;

/** The header's 32-bit words. Rows are sorted by ctid, and form runs of consecutive ctids. */
export const HEADER = {
  magic: 0,
  version: 1,
  byteLength: 2,
  rows: 3,
  columns: 4,
  runs: 5,
  /** The offset of each run's first ctid, as doubles. */
  runCtids: 6,
  /** The offset of each run's first row, as 16-bit integers. */
  runRows: 7,
  /** Four random words. */
  id: 8,
  /** Two doubles. */
  firstCtid: 12,
  lastCtid: 14,
} as const;
export const ID_BYTES = 16;

/**
 * A descriptor's 32-bit words; its offsets count from the descriptor. Codes below `keys` stand for keys, in order: the
 * entries of the dictionary if there is one, or else `min + code * step`. The code `keys` stands for NULL.
 */
export const COLUMN = {
  /** Three 64-bit integers, for integer columns. `step` is unsigned. */
  min: 0,
  max: 2,
  step: 4,
  keys: 6,
  /** The number of NULL rows. */
  nulls: 7,
  bits: 8,
  /** 0, or the offset of the sorted keys: 64-bit integers, or `keys + 1` offsets followed by the bytes they index. */
  dictionary: 9,
  /** The offset of the slices or of the containers' directory. */
  data: 10,
  layout: 11,
  storage: 12,
} as const;

export const STORAGES: readonly Storage[] = ['integer', 'bytes', 'terms'];

/** `slices`: a bitmap for each bit of the codes, lowest first. `containers`: the rows of each code. */
export const LAYOUT = { slices: 0, containers: 1 } as const;

/** The 32-bit words of a directory entry. `offset` counts from the directory. */
export const CONTAINER = { offset: 0, rows: 1, form: 2, words: 3 } as const;

/** A list has ascending 16-bit rows. A positive `form` is a number of runs, each a first and a last 16-bit row. */
export const FORM = { list: 0, vector: -1 } as const;

export function align(size: number, unit = CACHE_LINE): number {
  return Math.ceil(size / unit) * unit;
}

export function blocksFor(rows: number): number {
  return (rows + BLOCK_ROWS - 1) >> 9;
}

export function bitsFor(codes: number): number {
  return codes <= 1 ? 0 : 32 - Math.clz32(codes - 1);
}

export function descriptorOffset(column: number): number {
  return (column + 1) * CACHE_LINE;
}

export function containerBytes(form: number, rows: number, blocks: number): number {
  if (form === FORM.vector) return blocks * BLOCK_BYTES;
  return form === FORM.list ? rows * 2 : form * 4;
}
