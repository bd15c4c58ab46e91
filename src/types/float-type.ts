import type { ColumnType } from './column-type.js';
import { decodeInteger, encodeInteger } from './integer.js';
import { asDecimal, asFloat, decimalToFloat } from './number.js';
import { justAfter, justBefore, spanning } from './position.js';

export function encodeFloat(value: number, width: 4 | 8): Buffer {
  const bytes = Buffer.allocUnsafe(width);
  if (width === 8) bytes.writeDoubleBE(value);
  else bytes.writeFloatBE(value);
  return bytes;
}

/**
 * A float's bits sort as a signed integer once those of a negative number are inverted. That leaves the NaNs with a
 * sign bit below -Infinity, whereas Postgres sorts every NaN last: the keys are rotated to carry them to the top.
 */
export function floatType(width: 4 | 8): ColumnType {
  const bits = width * 8;
  const greatest = 2n ** BigInt(bits - 1) - 1n;
  const nansOfOneSign = 2n ** (width === 8 ? 52n : 23n) - 1n;
  const invertNegative = (integer: bigint): bigint => (integer < 0n ? integer ^ greatest : integer);
  const toKey = (bytes: Buffer): bigint => BigInt.asIntN(bits, invertNegative(decodeInteger(bytes)) - nansOfOneSign);
  const keyOf = (value: number): bigint => toKey(encodeFloat(value, width));

  return {
    storage: 'integer',
    ordered: true,
    canonical: false,
    toKey,
    fromKey: (key) => encodeInteger(invertNegative(BigInt.asIntN(bits, (key as bigint) + nansOfOneSign)), width),
    // The text depends on extra_float_digits, which the server does not report.
    format: () => undefined,
    locate(datum) {
      const decimal = asDecimal(datum);
      const value = decimal === undefined ? asFloat(datum) : decimalToFloat(decimal);
      if (value === undefined) return undefined;
      if (Number.isNaN(value)) return spanning(keyOf(Infinity) + 1n, greatest);

      const nearest = width === 8 ? value : Math.fround(value);
      const [first, last] = nearest === 0 ? [keyOf(-0), keyOf(0)] : [keyOf(nearest), keyOf(nearest)];
      return nearest < value ? justAfter(last) : nearest > value ? justBefore(first) : spanning(first, last);
    },
  };
}
