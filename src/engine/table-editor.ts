import { ascending } from './arrays.js';
import { chooseMerge } from './compaction.js';
import { decodeGroup } from './group/decode.js';
import { encodeGroup } from './group/encode.js';
import { validateGroup, validateLive } from './group/validate.js';
import type { Ctid, Storage } from './query.js';
import { RowBatch } from './row-batch.js';
import type { Store } from './store.js';
import { type GroupImage, StoredGroup } from './stored-group.js';
import type { TableState } from './table-state.js';

/**
 * Builds the next state of a table, and must end in `commit` or `abort`. A `part` is the oid of a leaf partition, or of
 * the table itself. A method that throws, as on a `MemoryLimitError`, has changed no row, and the editor stays open.
 */
export class TableEditor {
  /** Takes over the references of `stored`. */
  constructor(
    private readonly store: Store,
    private readonly storages: readonly Storage[],
    private stored: StoredGroup[] | undefined,
    private readonly publish: (stored: StoredGroup[]) => TableState,
  ) {}

  /** The ctids may come in any order, repeat, and name rows that are not there. */
  remove(part: number, ctids: ArrayLike<Ctid>): void {
    const sorted = ascending(new Float64Array(ctids));
    const doomed = new Set<StoredGroup>();
    const wounded = new Map<StoredGroup, number[]>();
    for (const group of this.groups) {
      const rows = group.part === part ? group.findLive(sorted) : [];
      if (rows.length === group.liveRows) doomed.add(group);
      else if (rows.length > 0) wounded.set(group, rows);
    }
    // Whatever can run out of memory comes before the first change.
    for (const group of wounded.keys()) group.writableLive();
    for (const [group, rows] of wounded) group.kill(rows);
    if (doomed.size > 0) this.drop((group) => doomed.has(group));
  }

  /** Adds the rows as a new group, in place of any with the same ctids. The caller may then clear the batch. */
  add(part: number, batch: RowBatch): void {
    this.assertOpen();
    if (batch.storages.join() !== this.storages.join()) throw new TypeError('batch has other columns than the table');
    if (batch.rows === 0) return;
    const group = StoredGroup.of(this.store, part, encodeGroup(this.store, batch));
    this.append(group, () => this.remove(part, batch.ctids.subarray(0, batch.rows)));
  }

  /** Adds a copy of a group that `TableState.groups` listed. Throws a `CorruptGroupError` if it is malformed. */
  restore({ part, bytes, live }: Omit<GroupImage, 'id'>): void {
    this.assertOpen();
    const rows = validateGroup(bytes, this.storages);
    const liveRows = live ? validateLive(live, rows) : rows;
    const blob = this.store.allocate(bytes.length);
    this.store.view(blob).set(bytes);
    const group = StoredGroup.of(this.store, part, blob);
    this.append(group, () => {
      if (live) group.writableLive().set(live);
      group.liveRows = liveRows;
    });
  }

  dropPart(part: number): void {
    this.drop((group) => group.part === part);
  }

  /** Rewrites at most one group's worth of rows, from small or mostly dead groups. False if there was nothing to do. */
  compact(): boolean {
    const sources = chooseMerge(this.groups);
    if (sources.length === 0) return false;
    const batch = new RowBatch(this.storages);
    for (const source of sources) decodeGroup(source.group, source.live && this.store.view(source.live), batch);
    const merged = StoredGroup.of(this.store, sources[0].part, encodeGroup(this.store, batch));
    // In the place of a source, so that the groups of a clustered table stay in order.
    this.groups.splice(this.groups.indexOf(sources[0]), 0, merged);
    this.drop((group) => sources.includes(group));
    return true;
  }

  commit(): TableState {
    const state = this.publish(this.groups);
    this.stored = undefined;
    return state;
  }

  /** Does nothing if the editor has ended, so it can go in a `finally`. */
  abort(): void {
    for (const group of this.stored ?? []) group.release();
    this.stored = undefined;
  }

  private get groups(): StoredGroup[] {
    return this.assertOpen();
  }

  private assertOpen(): StoredGroup[] {
    if (!this.stored) throw new Error('table editor has already committed or aborted');
    return this.stored;
  }

  private append(group: StoredGroup, prepare: () => void): void {
    try {
      prepare();
    } catch (error) {
      group.release();
      throw error;
    }
    this.groups.push(group);
  }

  private drop(unwanted: (group: StoredGroup) => boolean): void {
    for (const group of this.groups) if (unwanted(group)) group.release();
    this.stored = this.groups.filter((group) => !unwanted(group));
  }
}
