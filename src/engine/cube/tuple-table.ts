import { withRoom } from '../arrays.js';
import { HASH_SEED, HashSlots, mixHash } from '../hash-slots.js';

/** Numbers distinct tuples of `width` 32-bit integers in the order they are first seen. */
export class TupleTable extends HashSlots {
  tuples = new Int32Array(16);

  constructor(readonly width: number) {
    super();
  }

  /** Takes the tuple that starts at `source[start]`. */
  intern(source: Int32Array, start: number): number {
    const { slots, tuples, width } = this;
    const mask = slots.length - 1;
    let slot = this.hash(source, start) & mask;
    for (; slots[slot] !== 0; slot = (slot + 1) & mask) {
      const entry = slots[slot] - 1;
      let same = 0;
      while (same < width && tuples[entry * width + same] === source[start + same]) same++;
      if (same === width) return entry;
    }
    const target = (this.tuples = withRoom(tuples, (this.size + 1) * width));
    for (let i = 0; i < width; i++) target[this.size * width + i] = source[start + i];
    return this.occupy(slot);
  }

  protected hashOf(entry: number): number {
    return this.hash(this.tuples, entry * this.width);
  }

  private hash(source: Int32Array, start: number): number {
    // A lone integer is a key's id, and those are dense: they need no mixing, and come in the order of their slots.
    if (this.width === 1) return source[start] + 1;
    let hash = HASH_SEED;
    for (let i = 0; i < this.width; i++) hash = mixHash(hash, source[start + i]);
    return mixHash(hash, 0);
  }
}
