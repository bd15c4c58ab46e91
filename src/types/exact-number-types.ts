/** The integers and `numeric`. */
import type { Key } from '../engine/query.js';
import type { ColumnType, Datum, Position, TypeFacts } from './column-type.js';
import { INT64_MAX, INT64_MIN, integerKeys } from './integer.js';
import { asDecimal, asFloat, asInteger, roundingInterval } from './number.js';
import { firstKeyOf, keyToNumeric, lastKeyOf, numericToKey } from './numeric-key.js';
import {
  decodeNumeric,
  encodeNonFinite,
  encodeNumeric,
  formatNumeric,
  formatScaled,
  powerOfTen,
  type Decimal,
  type NonFinite,
} from './numeric.js';
import { at, atQuotient, justAfter, justBefore, spanning } from './position.js';

/** Places a number among the keys of one column. */
type Placer = (number: Decimal | NonFinite) => Position;

/** The digits that an int64 always holds. */
const MAX_SCALED_PRECISION = 18;
/** The decimal exponents, of either sign, that a float8 always holds. */
const MAX_FLOAT_EXPONENT = 307;

export function integerType(width: 2 | 4 | 8): ColumnType {
  const place = scaledPlacer(0, INT64_MIN, INT64_MAX);
  return {
    ...integerKeys(width),
    summable: { result: width === 8 ? 'numeric' : 'int8', scale: 0 },
    format: (key) => key.toString(),
    locate(value) {
      const integer = asInteger(value);
      return integer === undefined ? (locateDecimal(value, place) ?? locateFloat(value, place)) : at(integer);
    },
  };
}

export function numericType({ modifier }: TypeFacts): ColumnType {
  if (modifier < 4) return byteKeyedNumeric({ canonical: false, fitsFloat: false });
  const precision = (modifier - 4) >> 16;
  // Eleven bits, signed.
  const scale = ((modifier - 4) << 21) >> 21;
  if (precision <= MAX_SCALED_PRECISION && scale >= 0 && scale <= MAX_FLOAT_EXPONENT) {
    return scaledNumeric(precision, scale);
  }
  return byteKeyedNumeric({ canonical: true, fitsFloat: Math.max(precision - scale, scale) <= MAX_FLOAT_EXPONENT });
}

/** Such a column holds no infinity. NaN, which is greater than any number, takes the key after the last number's. */
function scaledNumeric(precision: number, scale: number): ColumnType {
  const nan = powerOfTen(precision);
  const greatest = nan - 1n;
  const placeNumber = scaledPlacer(scale, -greatest, greatest);
  const place: Placer = (number) => (number === 'NaN' ? at(nan) : placeNumber(number));
  return {
    storage: 'integer',
    ordered: true,
    canonical: true,
    summable: { result: 'numeric', scale, greatest },
    toKey(bytes) {
      const number = decodeNumeric(bytes);
      if (number === 'NaN') return nan;
      if (typeof number !== 'object' || number.scale !== scale || number.value > greatest || number.value < -greatest) {
        throw new RangeError(`value does not fit type numeric(${precision},${scale})`);
      }
      return number.value;
    },
    fromKey: (key) => (key === nan ? encodeNonFinite('NaN') : encodeNumeric(key as bigint, scale)),
    format: (key) => (key === nan ? 'NaN' : formatScaled(key as bigint, scale)),
    locate: (value) => locateDecimal(value, place) ?? locateFloat(value, place),
  };
}

/** Unless every value of the column `fitsFloat`, a comparison with a float can fail, which is Postgres's to report. */
function byteKeyedNumeric({ canonical, fitsFloat }: { canonical: boolean; fitsFloat: boolean }): ColumnType {
  const place: Placer = (number) => spanning(firstKeyOf(number), lastKeyOf(number));
  const fromKey = (key: Key): Buffer => keyToNumeric(key as string);
  return {
    storage: 'bytes',
    ordered: true,
    canonical,
    toKey: numericToKey,
    fromKey,
    format: (key) => formatNumeric(decodeNumeric(fromKey(key))!),
    locate: (value) => locateDecimal(value, place) ?? (fitsFloat ? locateFloat(value, place) : undefined),
  };
}

/** For keys from `least` to `greatest` that are the values times `10 ** scale`. */
function scaledPlacer(scale: number, least: bigint, greatest: bigint): Placer {
  return (number) => {
    if (typeof number === 'string') return number === '-Infinity' ? justBefore(least) : justAfter(greatest);
    const dividend = number.value * powerOfTen(scale);
    const divisor = powerOfTen(number.scale);
    if (dividend < least * divisor) return justBefore(least);
    if (dividend > greatest * divisor) return justAfter(greatest);
    return atQuotient(dividend, divisor);
  };
}

function locateDecimal(value: Datum, place: Placer): Position | undefined {
  const number = asDecimal(value);
  return number === undefined ? undefined : place(number);
}

/** Postgres rounds the column to float8, so every key in the float's rounding interval equals it. */
function locateFloat(value: Datum, place: Placer): Position | undefined {
  const float = asFloat(value);
  if (float === undefined) return undefined;
  if (!Number.isFinite(float)) return place(String(float) as NonFinite);

  const { low, high, inclusive } = roundingInterval(float);
  const [first, last] = [place(low), place(high)];
  if (inclusive) return { low: first.low, high: last.high, exact: true };
  return {
    low: { key: first.high.key, inclusive: !first.high.inclusive },
    high: { key: last.low.key, inclusive: !last.low.inclusive },
    exact: true,
  };
}
