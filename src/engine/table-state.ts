import { ENTRY, type GenerationHandle } from './generation.js';
import type { Storage } from './query.js';
import type { Allocation, Store } from './store.js';
import type { GroupImage, StoredGroup } from './stored-group.js';
import { TableEditor } from './table-editor.js';

export { CorruptGroupError } from './group/validate.js';
export type { GroupImage, TableEditor };

/** An immutable state of one table's index. It starts with one reference, and shares memory with its neighbours. */
export class TableState {
  readonly handle: GenerationHandle;
  /** The memory that it refers to, including what it shares with other states. */
  readonly bytes: number;
  private readonly list: Allocation | undefined;
  private references = 1;

  /** Takes over the references of `stored`, unless it throws. */
  private constructor(
    private readonly store: Store,
    readonly storages: readonly Storage[],
    private readonly stored: readonly StoredGroup[],
  ) {
    this.list = stored.length > 0 ? writeList(store, stored) : undefined;
    this.bytes = stored.reduce((bytes, group) => bytes + group.bytes, this.list?.size ?? 0);
    this.handle = {
      rows: stored.reduce((rows, group) => rows + group.liveRows, 0),
      storages,
      groups: stored.length,
      arena: this.list?.arena ?? 0,
      address: this.list?.address ?? 0,
    };
  }

  static empty(store: Store, storages: readonly Storage[]): TableState {
    return new TableState(store, [...storages], []);
  }

  /** Live rows, over all parts. */
  get rows(): number {
    return this.handle.rows;
  }

  /** Starts on the next state. The editor has references of its own, so this state may be released meanwhile. */
  edit(): TableEditor {
    this.assertHeld();
    const { store, storages } = this;
    const shared = this.stored.map((group) => group.share());
    return new TableEditor(store, storages, shared, (stored) => new TableState(store, storages, stored));
  }

  /** The row groups, for a checkpoint. Their views are valid until this state is freed, and must not be changed. */
  groups(): GroupImage[] {
    this.assertHeld();
    return this.stored.map((group) => group.image());
  }

  retain(): this {
    this.assertHeld();
    this.references++;
    return this;
  }

  /** The last release frees whatever no other state shares. No query may be using the handle by then. */
  release(): void {
    this.assertHeld();
    if (--this.references > 0) return;
    this.list?.release();
    for (const group of this.stored) group.release();
  }

  private assertHeld(): void {
    if (this.references === 0) throw new Error('table state is already released');
  }
}

function writeList(store: Store, stored: readonly StoredGroup[]): Allocation {
  const list = store.allocate(stored.length * ENTRY.words * 4);
  const { i32 } = store.lanes[list.arena];
  stored.forEach(({ blob, live, liveRows }, index) => {
    const entry = (list.address >> 2) + index * ENTRY.words;
    i32[entry + ENTRY.arena] = blob.arena;
    i32[entry + ENTRY.address] = blob.address;
    i32[entry + ENTRY.liveArena] = live?.arena ?? 0;
    i32[entry + ENTRY.liveAddress] = live?.address ?? 0;
    i32[entry + ENTRY.liveRows] = liveRows;
  });
  return list;
}
