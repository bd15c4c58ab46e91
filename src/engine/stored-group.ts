import { RowGroup } from './group/row-group.js';
import type { Allocation, Store } from './store.js';

/** A row group as a checkpoint keeps it. */
export interface GroupImage {
  /** 32 hex digits, unique across processes, and kept by `restore`. The same id always has the same `bytes`. */
  id: string;
  part: number;
  bytes: Uint8Array;
  /** A bit for each row, or `undefined` if all rows are live. It differs from state to state. */
  live: Uint8Array | undefined;
}

/** The writer's references to a row group and its live bitmap. Each belongs to one state or one editor. */
export class StoredGroup {
  constructor(
    private readonly store: Store,
    readonly part: number,
    readonly blob: Allocation,
    readonly group: RowGroup,
    public live: Allocation | undefined,
    public liveRows: number,
  ) {}

  /** Takes over `blob`, which holds a valid row group. */
  static of(store: Store, part: number, blob: Allocation): StoredGroup {
    const group = new RowGroup(store.lanes[blob.arena], blob.address);
    return new StoredGroup(store, part, blob, group, undefined, group.rows);
  }

  get bytes(): number {
    return this.blob.size + (this.live?.size ?? 0);
  }

  share(): StoredGroup {
    this.blob.retain();
    this.live?.retain();
    return new StoredGroup(this.store, this.part, this.blob, this.group, this.live, this.liveRows);
  }

  release(): void {
    this.blob.release();
    this.live?.release();
  }

  image(): GroupImage {
    const { store, part, live } = this;
    return { id: this.group.id, part, bytes: store.view(this.blob), live: live && store.view(live) };
  }

  /** The live bitmap, copied first if anyone else can see it. */
  writableLive(): Uint8Array {
    const { store, live } = this;
    if (live && !live.shared) return store.view(live);
    const copy = store.allocate(this.group.bitmapBytes);
    if (live) store.view(copy).set(store.view(live));
    else store.lanes[copy.arena].kernels.fillBitmap(copy.address, this.group.rows);
    live?.release();
    this.live = copy;
    return store.view(copy);
  }

  /** Those of the sorted `ctids` that are live here, as row numbers. */
  findLive(ctids: Float64Array): number[] {
    const rows = this.group.findRows(ctids);
    if (!this.live || rows.length === 0) return rows;
    const live = this.store.view(this.live);
    return rows.filter((row) => live[row >> 3] & (1 << (row & 7)));
  }

  /** Takes distinct live rows. */
  kill(rows: readonly number[]): void {
    const live = this.writableLive();
    for (const row of rows) live[row >> 3] &= ~(1 << (row & 7));
    this.liveRows -= rows.length;
  }
}
