import type { Key } from '../engine/query.js';
import type { Position } from './column-type.js';

/** The value equals the keys from `first` to `last`. If `last` is the lesser, it falls between those neighbours. */
export function spanning(first: Key, last: Key): Position {
  return { low: { key: first, inclusive: true }, high: { key: last, inclusive: true }, exact: true };
}

export function at(key: Key): Position {
  return spanning(key, key);
}

/** The value is less than `key`, and greater than every key before it. */
export function justBefore(key: Key): Position {
  return { low: { key, inclusive: true }, high: { key, inclusive: false }, exact: true };
}

/** The value is greater than `key`, and less than every key after it. */
export function justAfter(key: Key): Position {
  return { low: { key, inclusive: false }, high: { key, inclusive: true }, exact: true };
}

/** The value is the fraction `dividend / divisor`, among integer keys. */
export function atQuotient(dividend: bigint, divisor: bigint): Position {
  return spanning(-floorDivide(-dividend, divisor), floorDivide(dividend, divisor));
}

/** `divisor` is positive. */
export function floorDivide(dividend: bigint, divisor: bigint): bigint {
  return dividend / divisor - (dividend % divisor < 0n ? 1n : 0n);
}
