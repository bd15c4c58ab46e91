import type { Key } from '../engine/query.js';
import type { ColumnType } from './column-type.js';

export const INT64_MIN = -(2n ** 63n);
export const INT64_MAX = 2n ** 63n - 1n;

export type IntegerWidth = 1 | 2 | 4 | 8;

/** Reads a big-endian signed integer that fills `bytes`. */
export function decodeInteger(bytes: Buffer): bigint {
  return bytes.length === 8 ? bytes.readBigInt64BE(0) : BigInt(bytes.readIntBE(0, bytes.length));
}

export function encodeInteger(value: bigint | number, width: IntegerWidth): Buffer {
  const bytes = Buffer.allocUnsafe(width);
  if (width === 8) bytes.writeBigInt64BE(BigInt(value));
  else bytes.writeIntBE(Number(value), 0, width);
  return bytes;
}

/** What the types share whose binary format is a signed integer, and serves as the key. */
export function integerKeys(width: IntegerWidth): Omit<ColumnType, 'format' | 'locate'> {
  return {
    storage: 'integer',
    ordered: true,
    canonical: true,
    integerWidth: width,
    toKey: decodeInteger,
    fromKey: (key: Key) => encodeInteger(key as bigint, width),
  };
}
