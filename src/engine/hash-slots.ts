import { randomInt } from 'node:crypto';

/** Unknown to clients, so that they cannot store keys that are sure to collide. */
export const HASH_SEED = randomInt(2 ** 30);

export function mixHash(hash: number, word: number): number {
  const product = Math.imul(hash ^ word, 0x9e3779b1);
  return product ^ (product >>> 15);
}

/** The index of an open-addressing table whose entries are numbered from 0. The owner probes it, linearly. */
export abstract class HashSlots {
  size = 0;
  /** An entry's number plus one, or 0. At most a quarter are in use, which keeps most probes to one slot. */
  protected slots = new Int32Array(64);

  protected abstract hashOf(entry: number): number;

  /** Gives the next number to the entry that the owner has just stored. */
  protected occupy(slot: number): number {
    this.slots[slot] = ++this.size;
    if (this.size * 4 > this.slots.length) {
      const slots = new Int32Array(this.slots.length * 4);
      const mask = slots.length - 1;
      for (let entry = 0; entry < this.size; entry++) {
        let free = this.hashOf(entry) & mask;
        while (slots[free] !== 0) free = (free + 1) & mask;
        slots[free] = entry + 1;
      }
      this.slots = slots;
    }
    return this.size - 1;
  }

  clear(): void {
    if (this.size > 0) this.slots.fill(0);
    this.size = 0;
  }
}
