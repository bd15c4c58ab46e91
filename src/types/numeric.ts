/**
 * The binary format of `numeric`: four 16-bit words (the number of digits, the weight of the first, the sign and the
 * display scale), then digits in base 10,000, without leading or trailing zeros.
 */

/** The number `value / 10 ** scale`, printed with `scale` decimals. */
export interface Decimal {
  value: bigint;
  scale: number;
}

export type NonFinite = 'NaN' | 'Infinity' | '-Infinity';

export const HEADER_BYTES = 8;
export const Sign = { positive: 0, negative: 0x4000, NaN: 0xc000, Infinity: 0xd000, '-Infinity': 0xf000 } as const;

const MAX_SCALE = 0x3fff;
const NON_FINITE = new Map((['NaN', 'Infinity', '-Infinity'] as const).map((name) => [Sign[name] as number, name]));
const POWERS = Array.from({ length: 40 }, (_, exponent) => 10n ** BigInt(exponent));

export function powerOfTen(exponent: number): bigint {
  return POWERS[exponent] ?? 10n ** BigInt(exponent);
}

/** Encodes `value / 10 ** scale` with `scale` decimals, as Postgres would. */
export function encodeNumeric(value: bigint, scale: number): Buffer {
  const fractionDigits = Math.ceil(scale / 4);
  const decimal = value === 0n ? '' : (value < 0n ? -value : value).toString() + '0'.repeat(fractionDigits * 4 - scale);
  const text = decimal.padStart(Math.ceil(decimal.length / 4) * 4, '0');
  let digits = text.length / 4;
  const weight = digits === 0 ? 0 : digits - fractionDigits - 1;
  while (digits > 0 && text.startsWith('0000', (digits - 1) * 4)) digits--;

  const bytes = Buffer.allocUnsafe(HEADER_BYTES + digits * 2);
  bytes.writeUInt16BE(digits, 0);
  bytes.writeInt16BE(weight, 2);
  bytes.writeUInt16BE(value < 0n ? Sign.negative : Sign.positive, 4);
  bytes.writeUInt16BE(scale, 6);
  for (let i = 0; i < digits; i++) bytes.writeUInt16BE(Number(text.slice(i * 4, i * 4 + 4)), HEADER_BYTES + i * 2);
  return bytes;
}

export function encodeNonFinite(name: NonFinite): Buffer {
  const bytes = Buffer.alloc(HEADER_BYTES);
  bytes.writeUInt16BE(Sign[name], 4);
  // The server sends an infinity's sign bit a second time, as its scale.
  if (name !== 'NaN') bytes.writeUInt16BE(0x20, 6);
  return bytes;
}

/** Reads what the server would, which drops digits beyond the display scale; `undefined` if it would refuse. */
export function decodeNumeric(bytes: Buffer): Decimal | NonFinite | undefined {
  if (bytes.length < HEADER_BYTES) return undefined;
  const digits = bytes.readUInt16BE(0);
  const sign = bytes.readUInt16BE(4);
  const scale = bytes.readUInt16BE(6);
  if (bytes.length !== HEADER_BYTES + digits * 2 || scale > MAX_SCALE) return undefined;
  if (sign !== Sign.positive && sign !== Sign.negative) return NON_FINITE.get(sign);

  // Through text, as multiplying digit by digit would take seconds on the longest numbers.
  let text = '';
  for (let offset = HEADER_BYTES; offset < bytes.length; offset += 2) {
    const digit = bytes.readUInt16BE(offset);
    if (digit > 9999) return undefined;
    text += String(digit).padStart(4, '0');
  }
  const shift = (bytes.readInt16BE(2) - digits + 1) * 4 + scale;
  const value = shift < 0 ? BigInt(text.slice(0, shift)) : BigInt(text) * powerOfTen(shift);
  return { value: sign === Sign.negative ? -value : value, scale };
}

/** Prints `value / 10 ** scale` with `scale` decimals, as Postgres would. */
export function formatScaled(value: bigint, scale: number): string {
  if (scale === 0) return value.toString();
  const digits = (value < 0n ? -value : value).toString().padStart(scale + 1, '0');
  return `${value < 0n ? '-' : ''}${digits.slice(0, -scale)}.${digits.slice(-scale)}`;
}

export function formatNumeric(number: Decimal | NonFinite): string {
  return typeof number === 'string' ? number : formatScaled(number.value, number.scale);
}
