type NumberArray = Uint8Array | Uint16Array | Int32Array | Float64Array;

/** `array` if it has room for `length` elements; otherwise a copy, at least twice as long and padded with zeros. */
export function withRoom<T extends NumberArray>(array: T, length: number): T {
  if (length <= array.length) return array;
  const grown = new (array.constructor as new (length: number) => T)(Math.max(length, array.length * 2));
  grown.set(array);
  return grown;
}

/** The first index in `[from, to)` of a sorted array whose element is not less than `value`, or `to`. */
export function lowerBound<T>(sorted: ArrayLike<T>, value: T, from = 0, to = sorted.length): number {
  while (from < to) {
    const middle = (from + to) >>> 1;
    if (sorted[middle] < value) from = middle + 1;
    else to = middle;
  }
  return from;
}

/** The last index in `[from, to)` whose element is at most `value`, as the first is. Quicker the better the guess. */
export function gallop(sorted: Float64Array, value: number, from: number, to: number, guess: number): number {
  let low = guess;
  let high = guess + 1;
  for (let step = 1; sorted[low] > value; step *= 2) {
    high = low;
    low = Math.max(low - step, from);
  }
  for (let step = 1; high < to && sorted[high] <= value; step *= 2) {
    low = high;
    high = Math.min(high + step, to);
  }
  while (high - low > 1) {
    const middle = (low + high) >>> 1;
    if (sorted[middle] <= value) low = middle;
    else high = middle;
  }
  return low;
}

/** `values` itself if it is in order, or else a sorted copy. */
export function ascending(values: Float64Array): Float64Array {
  for (let i = 1; i < values.length; i++) if (values[i] < values[i - 1]) return values.toSorted();
  return values;
}

export function concatenate(pieces: readonly Float64Array[]): Float64Array {
  if (pieces.length === 1) return pieces[0];
  const whole = new Float64Array(pieces.reduce((length, piece) => length + piece.length, 0));
  let length = 0;
  for (const piece of pieces) {
    whole.set(piece, length);
    length += piece.length;
  }
  return whole;
}
