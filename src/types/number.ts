/**
 * Reads the operand of a comparison between numbers. Postgres compares integers and numerics exactly, but as soon as
 * either side is a float of any width, it converts both to float8.
 */
import type { Datum } from './column-type.js';
import { decodeInteger } from './integer.js';
import { decodeNumeric, formatNumeric, type Decimal, type NonFinite } from './numeric.js';
import { Oid } from './oid.js';

export function asInteger({ type, bytes }: Datum): bigint | undefined {
  const width = type === Oid.int4 ? 4 : type === Oid.int8 ? 8 : type === Oid.int2 ? 2 : undefined;
  return bytes.length === width ? decodeInteger(bytes) : undefined;
}

/** An integer or a numeric. */
export function asDecimal(datum: Datum): Decimal | NonFinite | undefined {
  if (datum.type === Oid.numeric) return decodeNumeric(datum.bytes);
  const value = asInteger(datum);
  return value === undefined ? undefined : { value, scale: 0 };
}

/** A float of either width. */
export function asFloat({ type, bytes }: Datum): number | undefined {
  if (type === Oid.float8 && bytes.length === 8) return bytes.readDoubleBE(0);
  if (type === Oid.float4 && bytes.length === 4) return bytes.readFloatBE(0);
  return undefined;
}

/** The cast to float8; `undefined` where that fails, by overflow or underflow. */
export function decimalToFloat(number: Decimal | NonFinite): number | undefined {
  const float = Number(formatNumeric(number));
  if (typeof number === 'string' || number.value === 0n) return float;
  return float !== 0 && Number.isFinite(float) ? float : undefined;
}

/** The exact ends of the interval of numbers that round to a finite float8, and whether the ends themselves do. */
export function roundingInterval(float: number): { low: Decimal; high: Decimal; inclusive: boolean } {
  const bytes = Buffer.allocUnsafe(8);
  bytes.writeDoubleBE(Math.abs(float));
  const exponent = bytes.readUInt16BE(0) >> 4;
  const fraction = BigInt.asUintN(52, bytes.readBigUInt64BE(0));

  // In quarters of the last place, because the floats below a power of two lie twice as close as those above it.
  const middle = 4n * (exponent === 0 ? fraction : fraction + 2n ** 52n);
  const power = Math.max(exponent, 1) - 1077;
  const toDecimal = (quarters: bigint): Decimal =>
    power < 0
      ? { value: quarters * 5n ** BigInt(-power), scale: -power }
      : { value: quarters << BigInt(power), scale: 0 };
  const inner = middle - (fraction === 0n && exponent > 1 ? 1n : 2n);
  const outer = middle + 2n;
  const [low, high] = float < 0 ? [-outer, -inner] : [inner, outer];
  // A tie rounds to the even neighbour.
  return { low: toDecimal(low), high: toDecimal(high), inclusive: fraction % 2n === 0n };
}
