import { RowGroup } from './group/row-group.js';
import type { Lane } from './lane.js';
import type { Storage } from './query.js';

/** Names one state of a table to any thread. It is valid until that `TableState` is released. */
export interface GenerationHandle {
  /** Live rows, over all partitions. */
  rows: number;
  storages: readonly Storage[];
  /** The length and place of the list of row groups. */
  groups: number;
  arena: number;
  address: number;
}

/** The 32-bit words of one entry in the list. A group without dead rows has a `liveAddress` of 0. */
export const ENTRY = { arena: 0, address: 1, liveArena: 2, liveAddress: 3, liveRows: 4, words: 5 } as const;

/** A row group as one generation sees it. */
export class LiveGroup extends RowGroup {
  readonly liveRows: number;
  private readonly liveLane: Lane;
  private readonly liveAddress: number;

  /** @param lanes the caller's lane in each arena */
  constructor(lanes: readonly Lane[], handle: GenerationHandle, index: number) {
    const { i32 } = lanes[handle.arena];
    const entry = (handle.address >> 2) + index * ENTRY.words;
    super(lanes[i32[entry + ENTRY.arena]], i32[entry + ENTRY.address]);
    this.liveRows = i32[entry + ENTRY.liveRows];
    this.liveLane = lanes[i32[entry + ENTRY.liveArena]];
    this.liveAddress = i32[entry + ENTRY.liveAddress];
  }

  /** Sets the bitmap at `selection` to the live rows. */
  selectLive(selection: number): void {
    const { lane, liveLane, liveAddress } = this;
    if (liveAddress === 0) lane.kernels.fillBitmap(selection, this.rows);
    else if (liveLane === lane) lane.kernels.copyBitmap(selection, liveAddress, this.blocks);
    else liveLane.bytes.copy(lane.bytes, selection, liveAddress, liveAddress + this.bitmapBytes);
  }
}
