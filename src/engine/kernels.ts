import { readFileSync } from 'node:fs';

import { asset } from '../assets.js';

/** A place in the arena that the kernels are bound to. */
export type Address = number;
/** A `narrow` kernel returns 0 if it left no row. */
type Left = 0 | 1;

/**
 * The functions of kernels/. Codes and cells are arrays of 32-bit integers, keys of 64-bit and rows of 16-bit ones.
 * The `narrow` family keeps those rows of `selection` that pass a test, or with `invert` those that fail it.
 * `planes` lists the address of a bitmap for each bit, and `work` is `Lane.work`.
 */
export interface Kernels {
  clearBitmap(bitmap: Address, blocks: number): void;
  /** Sets the first `rows` bits, and clears the rest of their last block. */
  fillBitmap(bitmap: Address, rows: number): void;
  copyBitmap(target: Address, source: Address, blocks: number): void;
  countBitmap(bitmap: Address, blocks: number): number;
  /** Returns the number of rows, and may overwrite 16 bytes after them. */
  listRows(bitmap: Address, blocks: number, work: Address, rows: Address): number;

  narrowBitmap(selection: Address, other: Address, blocks: number, invert: boolean): Left;
  /** Tests for `from <= code < to`, where `from < to <= 2 ** bits`. */
  narrowRange(
    selection: Address,
    slices: Address,
    bits: number,
    blocks: number,
    from: number,
    to: number,
    invert: boolean,
    work: Address,
  ): Left;
  /** Tests the selected rows' decoded `codes` for being among `count` sorted `members`. `sieve` is 128 KiB of room. */
  narrowMembers(
    selection: Address,
    blocks: number,
    codes: Address,
    bits: number,
    members: Address,
    count: number,
    sieve: Address,
    invert: boolean,
  ): Left;

  /** Adds the rows of the codes in `[from, to)` to a bitmap. */
  uniteContainers(bitmap: Address, blocks: number, directory: Address, from: number, to: number): void;
  sliceContainers(slices: Address, bits: number, blocks: number, directory: Address, codes: number): void;

  packSlices(codes: Address, bits: number, blocks: number, slices: Address): void;
  sumSlices(selection: Address, slices: Address, bits: number, blocks: number, work: Address): number;
  /** The code of the selected row that comes `n`th in ascending order, from 0. */
  nthCode(selection: Address, slices: Address, bits: number, blocks: number, n: number, work: Address): number;
  /** Writes the code that `bits` planes spell for each selected row, and returns their number. */
  decodeCodes(selection: Address, planes: Address, bits: number, blocks: number, work: Address, codes: Address): number;

  keyOfCode(column: Address, code: number): bigint;
  /** A code that stands for no key gives 0. */
  keysOfCodes(column: Address, codes: Address, count: number, keys: Address): void;
  /** The number of codes whose key is less than `key`, or with `inclusive` not greater. */
  rankOfKey(column: Address, key: bigint, inclusive: boolean): number;
  /** Leaves out the keys that have no code, and returns the number of the others. */
  codesOfKeys(column: Address, keys: Address, count: number, codes: Address): number;
  /** Takes ascending rows, and writes doubles. */
  ctidsOfRows(rows: Address, count: number, runRows: Address, runCtids: Address, runs: number, ctids: Address): void;

  /** Adds to a cleared table of 32-bit counts. */
  countCells(cells: Address, count: number, table: Address): void;
  /** As `decodeCodes` and then `countCells`, with one pass of popcounts for each of the `2 ** bits` cells. */
  countPatterns(selection: Address, planes: Address, bits: number, blocks: number, work: Address, table: Address): void;
  /** Counts only the rows whose code is below `limit`. */
  tallyCells(cells: Address, count: number, codes: Address, limit: number, table: Address): void;
  /** Of the codes below `limit`, keeps the greatest as `code + 1` or the least as `limit - code`. */
  extremeCells(cells: Address, count: number, codes: Address, limit: number, greatest: boolean, table: Address): void;
  /** Keeps 64 bits for each cell: the sum of its codes below `limit`, and from bit 47 on their number. */
  sumCodeCells(cells: Address, count: number, codes: Address, limit: number, table: Address): void;
  /** Keeps two doubles for each cell: the sums of the keys' unsigned low and signed high halves. */
  sumKeyCells(cells: Address, count: number, keys: Address, table: Address): void;
  /** Lists the cells whose count is not 0, and returns their number. It reads whole vectors of the table. */
  listCells(table: Address, slots: number, cells: Address): number;
  /** Extracts a bit field from each cell. */
  splitCells(cells: Address, count: number, shift: number, bits: number, codes: Address): void;

  /** Sets a descriptor's `min`, `max`, `step` and `nulls`. `present` has a byte for each row, 0 for NULL. */
  measureKeys(keys: Address, present: Address, rows: number, column: Address): void;
  /** Writes the codes for a descriptor without a dictionary. */
  frameKeys(keys: Address, present: Address, rows: number, column: Address, codes: Address): void;
  /** Lists the distinct keys and returns their number, or -1 if it is above `limit`. `table` is 2 MiB of room. */
  numberKeys(keys: Address, present: Address, rows: number, limit: number, table: Address, distinct: Address): number;
  /** Sorts keys that lie within the descriptor's bounds. `spare` has room for them and 1 KiB more. */
  sortKeys(keys: Address, count: number, column: Address, spare: Address): void;
  /** Writes the codes for the dictionary of `count` keys at `sorted`. */
  rankKeys(
    keys: Address,
    present: Address,
    rows: number,
    sorted: Address,
    count: number,
    table: Address,
    codes: Address,
  ): void;
}

let compiled: WebAssembly.Module | undefined;

export function bindKernels(memory: WebAssembly.Memory): Kernels {
  compiled ??= new WebAssembly.Module(readFileSync(asset('dist/engine/kernels.wasm')));
  // V8 keeps the exports as a dictionary. In a plain object they are found by inline caches.
  return { ...(new WebAssembly.Instance(compiled, { env: { memory } }).exports as Kernels) };
}
