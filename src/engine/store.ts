import { FreeList } from './free-list.js';
import { align, CACHE_LINE } from './group/format.js';
import { Lane, LANE_BYTES, WRITER_LANE } from './lane.js';

const PAGE_BYTES = 65536;
const DEFAULT_ARENA_BYTES = 2 ** 30;
/** Addresses must stay positive as 32-bit integers, in JavaScript and in the kernels. */
const ADDRESS_LIMIT = 2 ** 31 - PAGE_BYTES;

export interface StoreOptions {
  /** `Engine.lanes`. */
  lanes: number;
  /** The limit on `usedBytes`. */
  maxBytes: number;
  /** The room in one arena, beside its lanes. A larger allocation gets an arena of its own size. */
  arenaBytes?: number;
  /** The arenas of an earlier store with as many lanes, in order. Nobody may still be reading what they hold. */
  inherited?: readonly WebAssembly.Memory[];
  /** Called for each new arena before anything is put in it; for the first, by the constructor. */
  onArena(memory: WebAssembly.Memory): void;
}

export class MemoryLimitError extends Error {
  override readonly name = 'MemoryLimitError';

  constructor(
    readonly requestedBytes: number,
    readonly usedBytes: number,
    readonly maxBytes: number,
    options?: ErrorOptions,
  ) {
    super(`out of index memory: ${requestedBytes} bytes requested with ${usedBytes} of ${maxBytes} in use`, options);
  }
}

/** A counted reference to a piece of an arena. It starts with one owner and is freed when the last lets go. */
export class Allocation {
  private references = 1;

  constructor(
    readonly arena: number,
    readonly address: number,
    readonly size: number,
    private readonly free: () => void,
  ) {}

  get shared(): boolean {
    return this.references > 1;
  }

  retain(): void {
    this.references++;
  }

  release(): void {
    if (--this.references === 0) this.free();
  }
}

/** The allocator of all index memory. It belongs to the one thread that writes. */
export class Store {
  /** The writer's lane in each arena. */
  readonly lanes: Lane[] = [];
  private readonly freeLists: FreeList[] = [];
  private used = 0;

  constructor(private readonly options: StoreOptions) {
    for (const memory of options.inherited ?? []) this.adopt(memory);
    if (this.lanes.length === 0) this.addArena(CACHE_LINE);
  }

  get usedBytes(): number {
    return this.used;
  }

  get maxBytes(): number {
    return this.options.maxBytes;
  }

  /** The memory starts on a cache line and is not cleared. */
  allocate(bytes: number): Allocation {
    const size = align(Math.max(bytes, 1));
    if (this.used + size > this.maxBytes) throw new MemoryLimitError(size, this.used, this.maxBytes);
    for (let arena = 0; ; arena++) {
      if (arena === this.freeLists.length) this.addArena(size);
      const freeList = this.freeLists[arena];
      const address = freeList.take(size);
      if (address === undefined) continue;
      this.used += size;
      return new Allocation(arena, address, size, () => {
        this.used -= size;
        freeList.give(address, size);
      });
    }
  }

  /** A view of an allocation, valid until it is freed. */
  view({ arena, address, size }: Allocation): Uint8Array {
    return new Uint8Array(this.lanes[arena].bytes.buffer, address, size);
  }

  private addArena(neededBytes: number): void {
    const start = this.options.lanes * LANE_BYTES;
    const room = Math.max(neededBytes, this.options.arenaBytes ?? DEFAULT_ARENA_BYTES);
    const end = Math.min(align(start + room, PAGE_BYTES), ADDRESS_LIMIT);
    let memory: WebAssembly.Memory;
    try {
      if (end - start < neededBytes) throw new RangeError('allocation is larger than an arena can be');
      // A memory that cannot grow never invalidates a view, and its pages cost nothing until they are touched.
      memory = new WebAssembly.Memory({ initial: end / PAGE_BYTES, maximum: end / PAGE_BYTES, shared: true });
    } catch (cause) {
      throw new MemoryLimitError(neededBytes, this.used, this.maxBytes, { cause });
    }
    this.adopt(memory);
    this.options.onArena(memory);
  }

  private adopt(memory: WebAssembly.Memory): void {
    this.lanes.push(new Lane(memory, WRITER_LANE));
    this.freeLists.push(new FreeList(this.options.lanes * LANE_BYTES, memory.buffer.byteLength));
  }
}
