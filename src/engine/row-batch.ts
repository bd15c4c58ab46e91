import { withRoom } from './arrays.js';
import { BytePool } from './byte-pool.js';
import { GROUP_BYTES_TARGET, GROUP_ROWS } from './group/format.js';
import type { ColumnNumber, Ctid, Key, Storage } from './query.js';

const INITIAL_ROWS = 256;

/** One column of a batch, as the encoder reads it. */
export class BatchColumn {
  /** 1 for each row that is not NULL. */
  present = new Uint8Array(INITIAL_ROWS);
  /**
   * `integer`: each row's low and high half. `bytes`: each row's number in `pool`. `terms`: `postings` pairs of a row
   * and a number in `pool`, in any order.
   */
  words = new Int32Array(INITIAL_ROWS * 2);
  postings = 0;
  readonly pool = new BytePool();

  constructor(readonly storage: Storage) {}

  post(row: number, term: number): void {
    this.words = withRoom(this.words, this.postings * 2 + 2);
    this.words[this.postings * 2] = row;
    this.words[this.postings++ * 2 + 1] = term;
  }
}

/**
 * Collects the rows of one row group. `pushCtid` starts a row, and the other pushes set its columns, in any order; a
 * column that is not set is NULL. Rows may come in any order, and of two with the same ctid the later counts. Pushes
 * copy their arguments.
 */
export class RowBatch {
  readonly columns: readonly BatchColumn[];
  ctids = new Float64Array(INITIAL_ROWS);
  private last = -1;
  private variableBytes = 0;

  constructor(readonly storages: readonly Storage[]) {
    this.columns = storages.map((storage) => new BatchColumn(storage));
  }

  get rows(): number {
    return this.last + 1;
  }

  /** Time to add the batch to a table: it has 65,536 rows, or fewer with very long keys. */
  get full(): boolean {
    return this.rows === GROUP_ROWS || this.variableBytes >= GROUP_BYTES_TARGET;
  }

  clear(): void {
    for (const column of this.columns) {
      column.present.fill(0, 0, this.rows);
      column.postings = 0;
      column.pool.clear();
    }
    this.last = -1;
    this.variableBytes = 0;
  }

  pushCtid(ctid: Ctid): void {
    if (this.rows === this.ctids.length) this.grow();
    this.ctids[++this.last] = ctid;
  }

  pushNull(column: ColumnNumber): void {
    this.columns[column].present[this.last] = 0;
  }

  pushInt32(column: ColumnNumber, value: number): void {
    this.pushInt64(column, value >> 31, value);
  }

  /** Either half may be given signed or unsigned. */
  pushInt64(column: ColumnNumber, high: number, low: number): void {
    const { words } = this.set(column, 'integer');
    words[this.last * 2] = low;
    words[this.last * 2 + 1] = high;
  }

  pushBigInt(column: ColumnNumber, key: bigint): void {
    if (BigInt.asIntN(64, key) !== key) throw new RangeError(`key for column ${column} does not fit in 64 bits`);
    this.pushInt64(column, Number(key >> 32n), Number(BigInt.asIntN(32, key)));
  }

  pushBytes(column: ColumnNumber, buffer: Uint8Array, start: number, end: number): void {
    const { words, pool } = this.set(column, 'bytes');
    const before = pool.byteLength;
    words[this.last] = pool.intern(buffer, start, end);
    this.variableBytes += pool.byteLength - before;
  }

  /** Takes a key of an `integer` or a `bytes` column. */
  pushKey(column: ColumnNumber, key: Key): void {
    if (typeof key === 'bigint') return this.pushBigInt(column, key);
    const { words, pool } = this.set(column, 'bytes');
    const before = pool.byteLength;
    words[this.last] = pool.internKey(key);
    this.variableBytes += pool.byteLength - before;
  }

  /** The terms may repeat. A row without terms is not NULL. */
  pushTerms(column: ColumnNumber, terms: readonly string[]): void {
    const target = this.set(column, 'terms');
    const before = target.pool.byteLength;
    for (const term of terms) target.post(this.last, target.pool.internKey(term));
    this.variableBytes += target.pool.byteLength - before + terms.length * 8;
  }

  private set(column: ColumnNumber, storage: Storage): BatchColumn {
    const target = this.columns[column];
    if (target.storage !== storage) throw new TypeError(`column ${column} stores ${target.storage}, not ${storage}`);
    target.present[this.last] = 1;
    return target;
  }

  private grow(): void {
    if (this.rows === GROUP_ROWS) throw new RangeError('row batch is full');
    this.ctids = withRoom(this.ctids, this.rows * 2);
    for (const column of this.columns) {
      column.present = withRoom(column.present, this.ctids.length);
      column.words = withRoom(column.words, this.ctids.length * 2);
    }
  }
}
