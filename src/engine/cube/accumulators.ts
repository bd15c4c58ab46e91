import { withRoom } from '../arrays.js';
import type { Column } from '../group/column.js';
import type { Address } from '../kernels.js';
import type { Key, Measure, Storage } from '../query.js';
import { scalarStorageOf, storageOf } from '../scan/predicate.js';
import type { Plan } from '../scan/step.js';
import type { GroupCells } from './group-cells.js';
import { keyReader, KeyTable, type PackedKeys } from './key-table.js';

/** A figure for each cell, in a form that crosses threads without an object for each. */
export type PackedFigures = { counts: Float64Array } | { limbs: Float64Array } | { keys: PackedKeys; ids: Int32Array };

/** One measure of every cell of a cube. `targets` gives the cube's cell for each of the cells that are added. */
export interface Accumulator {
  /** Called before any use of a new cell. */
  reserve(cells: number): void;
  /** Adds `rows` selected rows, of which none is NULL, to the only cell of a cube without dimensions. */
  addWhole(column: Column | undefined, selection: Address, rows: number): void;
  /** Adds the rows that pass `plan`. */
  addCells(column: Column | undefined, plan: Plan, cells: GroupCells, targets: Int32Array): void;
  absorb(figures: PackedFigures, targets: Int32Array): void;
  pack(cells: number): PackedFigures;
}

export function accumulatorFor({ kind, column }: Measure, storages: readonly Storage[]): Accumulator {
  if (kind === 'count') {
    if (column !== undefined) storageOf(storages, column);
    return new Counts();
  }
  const storage = scalarStorageOf(storages, column);
  if (kind !== 'sum') return new Extremes(storage, kind === 'max');
  if (storage !== 'integer') throw new TypeError(`column ${column} stores ${storage}, which cannot be summed`);
  return new Sums();
}

export function figureReader(figures: PackedFigures): (cell: number) => number | Key | null {
  if ('counts' in figures) return (cell) => figures.counts[cell];
  if ('limbs' in figures) return (cell) => sumAt(figures.limbs, cell);
  const keyOf = keyReader(figures.keys);
  return (cell) => keyOf(figures.ids[cell]);
}

class Counts implements Accumulator {
  private counts = new Float64Array(1);

  reserve(cells: number): void {
    this.counts = withRoom(this.counts, cells);
  }

  addWhole(_column: Column | undefined, _selection: Address, rows: number): void {
    this.counts[0] += rows;
  }

  /** The builder has made the column's NULLs part of the plan. */
  addCells(_column: Column | undefined, plan: Plan, cells: GroupCells, targets: Int32Array): void {
    if (plan !== true) cells.decodeValues(undefined, plan);
    const table = plan === true ? cells.countRows() : cells.tally(1);
    const { counts } = this;
    const { used } = cells;
    for (let i = 0; i < used.length; i++) counts[targets[i]] += table[used[i]];
  }

  absorb(figures: { counts: Float64Array }, targets: Int32Array): void {
    targets.forEach((target, cell) => (this.counts[target] += figures.counts[cell]));
  }

  pack(cells: number): PackedFigures {
    return { counts: this.counts.subarray(0, cells) };
  }
}

/** A sum is three doubles in base 2^32, of which only the last may be negative, and then its number of values. */
const LIMBS = 4;
const BASE = 2 ** 32;

function sumAt(limbs: Float64Array, cell: number): bigint | null {
  const at = cell * LIMBS;
  if (limbs[at + 3] === 0) return null;
  const high = limbs[at + 2] * BASE + limbs[at + 1];
  if (Math.abs(high) < 2 ** 20) return BigInt(high * BASE + limbs[at]);
  return (BigInt(limbs[at + 2]) << 64n) + (BigInt(limbs[at + 1]) << 32n) + BigInt(limbs[at]);
}

class Sums implements Accumulator {
  private limbs = new Float64Array(LIMBS);

  reserve(cells: number): void {
    this.limbs = withRoom(this.limbs, cells * LIMBS);
  }

  addWhole(column: Column, selection: Address, rows: number): void {
    const { lane } = column;
    this.limbs[3] += rows;
    if (column.framed) {
      const codes = lane.kernels.sumSlices(selection, column.slices(), column.bits, column.blocks, lane.work);
      const sum = (column.keyOf(0) as bigint) * BigInt(rows) + column.step * BigInt(codes);
      return this.add(0, Number(BigInt.asUintN(32, sum)), Number(sum >> 32n));
    }
    column.decodeKeys(column.decode(selection));
    const halves = lane.words(lane.keys, rows * 2);
    let low = 0;
    let high = 0;
    for (let i = 0; i < halves.length; i += 2) {
      low += halves[i] >>> 0;
      high += halves[i + 1];
    }
    this.add(0, low, high);
  }

  addCells(column: Column, plan: Plan, cells: GroupCells, targets: Int32Array): void {
    const { used } = cells;
    cells.decodeValues(column, plan);
    if (column.framed && column.step * BigInt(column.keys) <= BASE) return this.addFramed(column, cells, targets);
    const values = cells.tally(column.keys);
    for (let i = 0; i < used.length; i++) this.limbs[targets[i] * LIMBS + 3] += values[used[i]];
    const sums = cells.keySums(column);
    for (let i = 0; i < used.length; i++) this.add(targets[i], sums[used[i] * 2], sums[used[i] * 2 + 1]);
  }

  absorb({ limbs }: { limbs: Float64Array }, targets: Int32Array): void {
    targets.forEach((target, cell) => {
      this.add(target, limbs[cell * LIMBS], limbs[cell * LIMBS + 1]);
      this.limbs[target * LIMBS + 2] += limbs[cell * LIMBS + 2];
      this.limbs[target * LIMBS + 3] += limbs[cell * LIMBS + 3];
    });
  }

  pack(cells: number): PackedFigures {
    return { limbs: this.limbs.subarray(0, cells * LIMBS) };
  }

  /** For keys within 2^32 of the least, which need not be worked out row by row. */
  private addFramed(column: Column, cells: GroupCells, targets: Int32Array): void {
    const least = column.keyOf(0) as bigint;
    const [low, high, step] = [BigInt.asUintN(32, least), least >> 32n, column.step].map(Number);
    const { used } = cells;
    const words = cells.codeSums(column);
    for (let i = 0; i < used.length; i++) {
      const upper = words[used[i] * 2 + 1];
      const values = upper >>> 15;
      const codes = (upper & 0x7fff) * BASE + (words[used[i] * 2] >>> 0);
      this.limbs[targets[i] * LIMBS + 3] += values;
      this.add(targets[i], values * low + codes * step, values * high);
    }
  }

  /** Adds `low + high * 2^32`. Both are within 2^49, so no double here is ever rounded. */
  private add(cell: number, low: number, high: number): void {
    const { limbs } = this;
    const at = cell * LIMBS;
    low += limbs[at];
    const lowCarry = Math.floor(low / BASE);
    high += limbs[at + 1] + lowCarry;
    const highCarry = Math.floor(high / BASE);
    limbs[at] = low - lowCarry * BASE;
    limbs[at + 1] = high - highCarry * BASE;
    limbs[at + 2] += highCarry;
  }
}

class Extremes implements Accumulator {
  private readonly keys: (Key | null)[] = [];

  constructor(
    private readonly storage: 'integer' | 'bytes',
    private readonly greatest: boolean,
  ) {}

  reserve(cells: number): void {
    while (this.keys.length < cells) this.keys.push(null);
  }

  addWhole(column: Column, selection: Address, rows: number): void {
    if (!this.improves(0, column.keyOf(this.greatest ? column.keys - 1 : 0))) return;
    this.offer(0, column.keyOf(column.nthCode(selection, this.greatest ? rows - 1 : 0)));
  }

  addCells(column: Column, plan: Plan, cells: GroupCells, targets: Int32Array): void {
    const { used } = cells;
    cells.decodeValues(column, plan);
    const scores = cells.extremes(column, this.greatest);
    for (let i = 0; i < used.length; i++) {
      const score = scores[used[i]];
      if (score > 0) this.offer(targets[i], column.keyOf(this.greatest ? score - 1 : column.keys - score));
    }
  }

  absorb({ keys, ids }: { keys: PackedKeys; ids: Int32Array }, targets: Int32Array): void {
    const keyOf = keyReader(keys);
    targets.forEach((target, cell) => this.offer(target, keyOf(ids[cell])));
  }

  pack(): PackedFigures {
    const table = new KeyTable(this.storage);
    const ids = new Int32Array(this.keys.map((key) => table.idOf(key)));
    return { keys: table.pack(), ids };
  }

  private improves(cell: number, key: Key | null): boolean {
    const best = this.keys[cell];
    return key !== null && (best === null || (this.greatest ? key > best : key < best));
  }

  private offer(cell: number, key: Key | null): void {
    if (this.improves(cell, key)) this.keys[cell] = key;
  }
}
