import { BITMAP_BYTES, CACHE_LINE, GROUP_ROWS } from './group/format.js';
import { type Address, bindKernels, type Kernels } from './kernels.js';

export const WRITER_LANE = 0;
export const MAIN_LANE = 1;
export const FIRST_WORKER_LANE = 2;

export const LANE_BYTES = 5 * 2 ** 20;
/** The widest cell number that indexes a table directly. */
export const MAX_CELL_BITS = 17;
export const STACK_BITMAPS = 16;

/**
 * One task's access to one arena: the kernels, views of the whole arena, and scratch memory that no other task touches.
 * Scratch holds nothing from one task to the next, and each region says how long it holds anything within one.
 */
export class Lane {
  readonly kernels: Kernels;
  readonly bytes: Buffer;
  readonly u16: Uint16Array;
  readonly i32: Int32Array;
  readonly i64: BigInt64Array;
  readonly f64: Float64Array;

  /** A word that the main thread sets, in the first arena, to stop the lane's task. */
  readonly stopFlag: Address;
  /** The rows of the current group that match the query's filter, and a subset of them. */
  readonly selection: Address;
  readonly subset: Address;
  /** Selections that are put aside while a negation is evaluated. */
  readonly stack: Address;
  /** Each selected row's cell, and the cells that have rows, while a group is aggregated. */
  readonly cells: Address;
  readonly usedCells: Address;
  /** The regions below are overwritten by any evaluation of a filter. */
  readonly spare: Address;
  readonly work: Address;
  readonly planes: Address;
  /** Room for 32 slices. */
  readonly slices: Address;
  readonly rows: Address;
  readonly codes: Address;
  readonly members: Address;
  readonly keys: Address;
  readonly dictionary: Address;
  /** Room for 16 bytes a cell. */
  readonly table: Address;

  constructor(memory: WebAssembly.Memory, number: number) {
    const { buffer } = memory;
    this.kernels = bindKernels(memory);
    this.bytes = Buffer.from(buffer);
    this.u16 = new Uint16Array(buffer);
    this.i32 = new Int32Array(buffer);
    this.i64 = new BigInt64Array(buffer);
    this.f64 = new Float64Array(buffer);

    let next = number * LANE_BYTES;
    // The gap takes what kernels write past an end, and keeps regions from sharing the same cache sets.
    const region = (bytes: number): Address => {
      const address = next;
      next += bytes + CACHE_LINE;
      return address | 0;
    };
    this.stopFlag = region(CACHE_LINE);
    this.selection = region(BITMAP_BYTES);
    this.subset = region(BITMAP_BYTES);
    this.stack = region(STACK_BITMAPS * BITMAP_BYTES);
    this.cells = region(GROUP_ROWS * 4);
    this.usedCells = region(GROUP_ROWS * 4);
    this.spare = region(BITMAP_BYTES);
    this.work = region(3 * BITMAP_BYTES);
    this.planes = region(32 * 4);
    this.slices = region(32 * BITMAP_BYTES);
    this.rows = region(GROUP_ROWS * 2);
    this.codes = region(GROUP_ROWS * 4);
    this.members = region(GROUP_ROWS * 4);
    this.keys = region(GROUP_ROWS * 8);
    this.dictionary = region(GROUP_ROWS * 8);
    this.table = region(16 << MAX_CELL_BITS);
    if (next > (number + 1) * LANE_BYTES) throw new Error('scratch regions overflow their lane');
  }

  /** A view of `count` 32-bit words. */
  words(address: Address, count: number): Int32Array {
    return this.i32.subarray(address >> 2, (address >> 2) + count);
  }

  /** A copy in private memory. */
  copyOut(address: Address, length: number): Uint8Array {
    return new Uint8Array(this.bytes.subarray(address, address + length));
  }

  setPlane(bit: number, bitmap: Address): void {
    this.i32[(this.planes >> 2) + bit] = bitmap;
  }
}
