import { Store } from '../engine/store.js';

type Descriptor = ConstructorParameters<typeof WebAssembly.Memory>[0];

const PAGE_BYTES = 65536;

/**
 * A store whose first arenas are those of an earlier thread. The engine numbers arenas in the order that it was given
 * them and cannot forget one. A store makes its own, so in this thread alone the constructor hands out the old ones.
 */
export function openStore(
  lanes: number,
  maxBytes: number,
  inherited: readonly WebAssembly.Memory[],
  onNewArena: (memory: WebAssembly.Memory) => void,
): Store {
  let opened = 0;
  if (inherited.length > 0) {
    const Memory = new Proxy(WebAssembly.Memory, {
      construct(Original, [descriptor]: [Descriptor]): WebAssembly.Memory {
        // Other libraries make memories too, but no shared ones.
        if (!descriptor.shared || opened >= inherited.length) return new Original(descriptor);
        if (inherited[opened].buffer.byteLength < descriptor.initial * PAGE_BYTES)
          throw new RangeError('arena is too small');
        return inherited[opened];
      },
    });
    Object.assign(WebAssembly, { Memory });
  }
  return new Store({ lanes, maxBytes, onArena: (memory) => void (opened++ >= inherited.length && onNewArena(memory)) });
}
