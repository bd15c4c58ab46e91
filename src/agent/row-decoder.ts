import { RowBatch } from '../engine/row-batch.js';
import type { ColumnType } from '../types/column-type.js';
import { BYTE_KEYS } from '../types/text-types.js';

/** How a column's values become keys, besides by the width of an integer. */
const VERBATIM = 0;
const CONVERTED = -1;
const TERMS = -2;

const LENGTH_BYTES = 4;
const OID_BYTES = 4;
const TID_BYTES = 6;

/** Turns the rows of a binary COPY into batches. Integers and plain text take no allocation. */
export class RowDecoder {
  private readonly batch: RowBatch;
  private readonly methods: Int8Array;
  private part = 0;

  /** @param onBatch takes rows of one part. The batch is reused once it returns. */
  constructor(
    private readonly types: readonly ColumnType[],
    private readonly onBatch: (part: number, batch: RowBatch) => void,
  ) {
    this.batch = new RowBatch(types.map(({ storage }) => storage));
    this.methods = Int8Array.from(types, (type) => type.integerWidth ?? methodOf(type));
  }

  /** Says which part the next rows belong to. */
  enter(part: number): void {
    if (part !== this.part) this.flush();
    this.part = part;
  }

  /** Takes a row of the part's oid, a ctid and the values. */
  readonly rowWithPart = (buffer: Buffer, view: DataView, start: number): void => {
    this.enter(view.getUint32(start + LENGTH_BYTES));
    this.row(buffer, view, start + LENGTH_BYTES + OID_BYTES);
  };

  /** Takes a row of a ctid and the values. */
  readonly row = (buffer: Buffer, view: DataView, start: number): void => {
    const { batch, methods } = this;
    let at = start + LENGTH_BYTES;
    batch.pushCtid(view.getUint32(at) * 65536 + view.getUint16(at + 4));
    at += TID_BYTES;
    for (let column = 0; column < methods.length; column++) {
      const length = view.getInt32(at);
      at += LENGTH_BYTES;
      if (length < 0) continue;
      switch (methods[column]) {
        case 4:
          batch.pushInt32(column, view.getInt32(at));
          break;
        case 8:
          batch.pushInt64(column, view.getInt32(at), view.getInt32(at + 4));
          break;
        case 2:
          batch.pushInt32(column, view.getInt16(at));
          break;
        case 1:
          batch.pushInt32(column, view.getInt8(at));
          break;
        case VERBATIM:
          batch.pushBytes(column, buffer, at, at + length);
          break;
        case TERMS:
          batch.pushTerms(column, this.types[column].toTerms?.(buffer.subarray(at, at + length)) ?? []);
          break;
        default:
          batch.pushKey(column, this.types[column].toKey(buffer.subarray(at, at + length)));
      }
      at += length;
    }
    if (batch.full) this.flush();
  };

  flush(): void {
    if (this.batch.rows === 0) return;
    this.onBatch(this.part, this.batch);
    this.batch.clear();
  }
}

function methodOf(type: ColumnType): number {
  if (type.storage === 'terms') return TERMS;
  return type.toKey === BYTE_KEYS.toKey ? VERBATIM : CONVERTED;
}
