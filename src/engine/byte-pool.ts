import { withRoom } from './arrays.js';
import { HASH_SEED, HashSlots, mixHash } from './hash-slots.js';

function hashBytes(bytes: Uint8Array, start: number, end: number): number {
  let hash = HASH_SEED;
  for (let at = start; at < end; at++) hash = Math.imul(hash ^ bytes[at], 0x01000193);
  return mixHash(hash, hash >>> 16);
}

/** Numbers distinct byte strings in the order they are first seen, and keeps a copy of each. */
export class BytePool extends HashSlots {
  bytes = new Uint8Array(64);
  /** String `n` lies between `offsets[n]` and `offsets[n + 1]`. */
  offsets = new Int32Array(16);

  get byteLength(): number {
    return this.offsets[this.size];
  }

  intern(source: Uint8Array, start: number, end: number): number {
    const { slots, bytes, offsets } = this;
    const mask = slots.length - 1;
    const length = end - start;
    let slot = hashBytes(source, start, end) & mask;
    for (; slots[slot] !== 0; slot = (slot + 1) & mask) {
      const entry = slots[slot] - 1;
      const offset = offsets[entry];
      if (offsets[entry + 1] - offset !== length) continue;
      let same = 0;
      while (same < length && bytes[offset + same] === source[start + same]) same++;
      if (same === length) return entry;
    }
    const offset = this.byteLength;
    const target = (this.bytes = withRoom(bytes, offset + length));
    for (let i = 0; i < length; i++) target[offset + i] = source[start + i];
    this.offsets = withRoom(offsets, this.size + 2);
    this.offsets[this.size + 1] = offset + length;
    return this.occupy(slot);
  }

  /** Takes a string with one character a byte. */
  internKey(key: string): number {
    // The unused tail serves as the source: a new string is then copied onto itself.
    const start = this.byteLength;
    const bytes = (this.bytes = withRoom(this.bytes, start + key.length));
    for (let i = 0; i < key.length; i++) bytes[start + i] = key.charCodeAt(i);
    return this.intern(bytes, start, start + key.length);
  }

  /** The strings' numbers, in byte order. */
  sorted(): number[] {
    const { bytes, offsets } = this;
    return Array.from({ length: this.size }, (_, entry) => entry).sort((a, b) => {
      let i = offsets[a];
      let j = offsets[b];
      const aEnd = offsets[a + 1];
      const bEnd = offsets[b + 1];
      for (; i < aEnd && j < bEnd; i++, j++) if (bytes[i] !== bytes[j]) return bytes[i] - bytes[j];
      return aEnd - i - (bEnd - j);
    });
  }

  protected hashOf(entry: number): number {
    return hashBytes(this.bytes, this.offsets[entry], this.offsets[entry + 1]);
  }
}
