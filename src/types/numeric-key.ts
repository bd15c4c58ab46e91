/**
 * Byte keys that sort as numerics do. A key is a byte for the kind of number; then, unless that says it all, the
 * weight, each digit plus one, and a zero to end them, as 16-bit words that are inverted if the number is negative;
 * and last the display scale, which thereby only tells equal numbers apart.
 */
import { encodeNonFinite, encodeNumeric, HEADER_BYTES, Sign, type Decimal, type NonFinite } from './numeric.js';

/** The sign word of each kind of number, in their order. Zero counts as positive. */
const KINDS: readonly number[] = [
  Sign['-Infinity'],
  Sign.negative,
  Sign.positive,
  Sign.positive,
  Sign.Infinity,
  Sign.NaN,
];
const ZERO = 2;
const POSITIVE = 3;
const SCALE_BYTES = 2;
const WEIGHT_BIAS = 0x8000;

/** `bytes` has no leading or trailing zero digits, as the server sends it. */
export function numericToKey(bytes: Buffer): string {
  const digits = bytes.readUInt16BE(0);
  const sign = bytes.readUInt16BE(4);
  const key = Buffer.allocUnsafe(1 + (digits === 0 ? 0 : 2 * (digits + 2)) + SCALE_BYTES);
  key[0] = sign === Sign.positive ? (digits === 0 ? ZERO : POSITIVE) : KINDS.indexOf(sign);
  if (digits > 0) {
    const invert = sign === Sign.negative ? 0xffff : 0;
    let end = key.writeUInt16BE((bytes.readInt16BE(2) + WEIGHT_BIAS) ^ invert, 1);
    for (let i = 0; i < digits; i++)
      end = key.writeUInt16BE((bytes.readUInt16BE(HEADER_BYTES + 2 * i) + 1) ^ invert, end);
    key.writeUInt16BE(invert, end);
  }
  key.writeUInt16BE(bytes.readUInt16BE(6), key.length - SCALE_BYTES);
  return key.toString('latin1');
}

export function keyToNumeric(text: string): Buffer {
  const key = Buffer.from(text, 'latin1');
  const sign = KINDS[key[0]];
  const digits = Math.max(0, (key.length - 1 - SCALE_BYTES) / 2 - 2);
  const invert = sign === Sign.negative ? 0xffff : 0;
  const bytes = Buffer.allocUnsafe(HEADER_BYTES + 2 * digits);
  bytes.writeUInt16BE(digits, 0);
  bytes.writeInt16BE(digits === 0 ? 0 : (key.readUInt16BE(1) ^ invert) - WEIGHT_BIAS, 2);
  bytes.writeUInt16BE(sign, 4);
  bytes.writeUInt16BE(key.readUInt16BE(key.length - SCALE_BYTES), 6);
  for (let i = 0; i < digits; i++)
    bytes.writeUInt16BE((key.readUInt16BE(3 + 2 * i) ^ invert) - 1, HEADER_BYTES + 2 * i);
  return bytes;
}

/** No key of this number, at any display scale, is less. */
export function firstKeyOf(number: Decimal | NonFinite): string {
  const bytes = typeof number === 'string' ? encodeNonFinite(number) : encodeNumeric(number.value, number.scale);
  return numericToKey(bytes).slice(0, -SCALE_BYTES);
}

/** No key of this number, at any display scale, is greater. */
export function lastKeyOf(number: Decimal | NonFinite): string {
  return `${firstKeyOf(number)}\xff`;
}
