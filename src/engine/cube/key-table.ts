import { withRoom } from '../arrays.js';
import { BytePool } from '../byte-pool.js';
import type { Column } from '../group/column.js';
import type { Key } from '../query.js';
import { TupleTable } from './tuple-table.js';

export const NULL_ID = -1;
const UNKNOWN_ID = -2;

/** A table's keys by id, in a form that crosses threads without an object for each. */
export type PackedKeys = { integers: BigInt64Array } | { bytes: Uint8Array; offsets: Int32Array };

export function keyReader(packed: PackedKeys): (id: number) => Key | null {
  if ('integers' in packed) return (id) => (id === NULL_ID ? null : packed.integers[id]);
  const { bytes, offsets } = packed;
  const text = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  const keys = new Array<string | undefined>(offsets.length - 1);
  return (id) => (id === NULL_ID ? null : (keys[id] ??= text.toString('latin1', offsets[id], offsets[id + 1])));
}

/** Gives each key of a column one id for a whole query, as every row group has codes of its own. */
export class KeyTable {
  private readonly table: TupleTable | BytePool;
  private idsByCode = new Int32Array(0);

  constructor(storage: 'integer' | 'bytes') {
    this.table = storage === 'integer' ? new TupleTable(2) : new BytePool();
  }

  /** Writes the ids of `count` codes in `lane.codes` to every `stride`th element of `ids`, from `first`. */
  identify(column: Column, count: number, ids: Int32Array, first: number, stride: number): void {
    const { lane, keys } = column;
    const codes = lane.words(lane.codes, count);
    if (this.table instanceof TupleTable) column.decodeKeys(count);
    if (keys >= count) {
      for (let i = 0; i < count; i++) ids[first + i * stride] = this.idOfCode(column, codes[i], i);
      return;
    }
    const known = (this.idsByCode = withRoom(this.idsByCode, keys + 1)).fill(UNKNOWN_ID, 0, keys + 1);
    for (let i = 0; i < count; i++) {
      const code = codes[i];
      if (known[code] === UNKNOWN_ID) known[code] = this.idOfCode(column, code, i);
      ids[first + i * stride] = known[code];
    }
  }

  idOf(key: Key | null): number {
    if (key === null) return NULL_ID;
    if (this.table instanceof BytePool) return this.table.internKey(key as string);
    INTEGER[0] = key as bigint;
    return this.table.intern(HALVES, 0);
  }

  pack(): PackedKeys {
    const { table } = this;
    if (table instanceof TupleTable) return { integers: new BigInt64Array(table.tuples.buffer, 0, table.size) };
    return { bytes: table.bytes, offsets: table.offsets.subarray(0, table.size + 1) };
  }

  /** An integer key is at `index` of `lane.keys`. */
  private idOfCode(column: Column, code: number, index: number): number {
    const { table } = this;
    const { lane } = column;
    if (code === column.keys) return NULL_ID;
    if (table instanceof TupleTable) return table.intern(lane.i32, (lane.keys >> 2) + index * 2);
    return table.intern(lane.bytes, column.keyStart(code), column.keyStart(code + 1));
  }
}

const INTEGER = new BigInt64Array(1);
const HALVES = new Int32Array(INTEGER.buffer);
