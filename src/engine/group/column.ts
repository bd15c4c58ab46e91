import type { Address } from '../kernels.js';
import type { Lane } from '../lane.js';
import type { Key, Storage } from '../query.js';
import { BITMAP_BYTES, BLOCK_BYTES, blocksFor, COLUMN, CONTAINER, LAYOUT, STORAGES } from './format.js';

/** Reads one column of one row group. */
export class Column {
  /** The number of codes that stand for keys, and so the code of NULL. */
  readonly keys: number;
  readonly nulls: number;
  readonly bits: number;
  readonly blocks: number;

  constructor(
    readonly lane: Lane,
    readonly address: Address,
    readonly rows: number,
  ) {
    this.blocks = blocksFor(rows);
    this.keys = this.field(COLUMN.keys);
    this.nulls = this.field(COLUMN.nulls);
    this.bits = this.field(COLUMN.bits);
  }

  get codes(): number {
    return this.nulls > 0 ? this.keys + 1 : this.keys;
  }

  get storage(): Storage {
    return STORAGES[this.field(COLUMN.storage)];
  }

  get sliced(): boolean {
    return this.field(COLUMN.layout) === LAYOUT.slices;
  }

  /** Its keys are `min + code * step`. */
  get framed(): boolean {
    return this.field(COLUMN.dictionary) === 0;
  }

  get step(): bigint {
    return BigInt.asUintN(64, this.lane.i64[(this.address + COLUMN.step * 4) >> 3]);
  }

  /** The slices, or the containers' directory. */
  get data(): Address {
    return this.address + this.field(COLUMN.data);
  }

  /** A word of a code's directory entry. */
  container(code: number, word: number): number {
    return this.lane.i32[(this.data >> 2) + code * CONTAINER.words + word];
  }

  /** Where the bytes of a key start; they end where those of the next code start. */
  keyStart(code: number): Address {
    const dictionary = this.address + this.field(COLUMN.dictionary);
    return dictionary + this.lane.i32[(dictionary >> 2) + code];
  }

  keyOf(code: number): Key | null {
    if (code >= this.keys) return null;
    if (this.storage === 'integer') return this.lane.kernels.keyOfCode(this.address, code);
    return this.lane.bytes.toString('latin1', this.keyStart(code), this.keyStart(code + 1));
  }

  /** The number of codes whose key is less than `key`, or with `inclusive` not greater. */
  rank(key: Key, inclusive: boolean): number {
    if (typeof key === 'bigint') return this.lane.kernels.rankOfKey(this.address, key, inclusive);
    let low = 0;
    let high = this.keys;
    while (low < high) {
      const middle = (low + high) >>> 1;
      const order = this.compare(middle, key);
      if (order === 0) return inclusive ? middle + 1 : middle;
      if (order < 0) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  /** The code of a key, or -1. */
  find(key: Key): number {
    const code = this.rank(key, false);
    if (code === this.keys) return -1;
    return (typeof key === 'bigint' ? this.rank(key, true) > code : this.compare(code, key) === 0) ? code : -1;
  }

  /** Negative, 0 or positive as a code's bytes are less than, equal to or greater than `key`. */
  compare(code: number, key: string): number {
    const { bytes } = this.lane;
    const start = this.keyStart(code);
    const length = this.keyStart(code + 1) - start;
    for (let i = 0; i < length && i < key.length; i++) {
      const difference = bytes[start + i] - key.charCodeAt(i);
      if (difference !== 0) return difference;
    }
    return length - key.length;
  }

  /** The codes as slices. Containers are converted in `lane.slices`, after the room of `skip` slices. */
  slices(skip = 0): Address {
    if (this.sliced) return this.data;
    const slices = this.lane.slices + skip * BITMAP_BYTES;
    this.lane.kernels.sliceContainers(slices, this.bits, this.blocks, this.data, this.codes);
    return slices;
  }

  /** The code that comes `n`th among the selected rows, ascending from 0, with NULL last. */
  nthCode(selection: Address, n: number): number {
    return this.lane.kernels.nthCode(selection, this.slices(), this.bits, this.blocks, n, this.lane.work);
  }

  /** Lists the slices in `lane.planes` from `first` on, and returns the next free entry. */
  addPlanes(first: number): number {
    const { lane, bits } = this;
    const slices = this.slices(first);
    for (let bit = 0; bit < bits; bit++) lane.setPlane(first + bit, slices + bit * this.blocks * BLOCK_BYTES);
    return first + bits;
  }

  /** Writes the codes of the selected rows to `lane.codes`, and returns their number. */
  decode(selection: Address): number {
    const { kernels, planes, work, codes } = this.lane;
    return kernels.decodeCodes(selection, planes, this.addPlanes(0), this.blocks, work, codes);
  }

  /** Writes the integer keys of `lane.codes` to `lane.keys`. */
  decodeKeys(count: number): void {
    const { kernels, codes, keys } = this.lane;
    kernels.keysOfCodes(this.address, codes, count, keys);
  }

  private field(word: number): number {
    return this.lane.i32[(this.address >> 2) + word];
  }
}
