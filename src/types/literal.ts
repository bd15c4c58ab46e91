/** Reads the spellings of values that mean the same in every version and under every setting. The rest is Postgres's. */
import { isUtf8 } from 'node:buffer';
import { DATE_INFINITY, DAY, dayOf } from './calendar.js';
import type { Datum } from './column-type.js';
import { encodeFloat } from './float-type.js';
import { encodeInteger, INT64_MAX } from './integer.js';
import { encodeNonFinite, encodeNumeric, powerOfTen, type NonFinite } from './numeric.js';
import { Oid } from './oid.js';

type Parser = (text: string) => Buffer | undefined;

const INTEGER = /^[+-]?\d{1,19}$/;
const DECIMAL = /^([+-]?)(?=\.?\d)(\d{0,1000})(?:\.(\d{0,1000}))?(?:[eE]([+-]?\d{1,3}))?$/;
const NON_FINITE = /^(?:NaN|-?Infinity)$/;
const TRUE = /^(?:t|true|y|yes|on|1)$/i;
const FALSE = /^(?:f|false|n|no|off|0)$/i;
const UUID = /^[\da-f]{8}(?:-?[\da-f]{4}){3}-?[\da-f]{12}$/i;
const TIME = /^([01]\d|2[0-3]):([0-5]\d)(?::([0-5]\d)(?:\.(\d{1,6}))?)?$/;
const DATE_TIME = /^(\d{4})-(\d\d)-(\d\d)(?:[ T]([\d:.]+)(?: ?(Z|[+-][\d:]+))?)?$/;
const OFFSET = /^([+-])(0\d|1[0-5])(?::?([0-5]\d))?$/;

const MAX_NAME_BYTES = 63;
const LEAST_NORMAL_FLOAT4 = 2 ** -126;
const LEAST_NORMAL_FLOAT8 = 2 ** -1022;

function parseInteger(text: string, width: 2 | 4 | 8): Buffer | undefined {
  if (!INTEGER.test(text)) return undefined;
  if (width === 8) {
    const value = BigInt(text);
    return BigInt.asIntN(64, value) === value ? encodeInteger(value, 8) : undefined;
  }
  const value = Number(text);
  const limit = width === 4 ? 2 ** 31 : 2 ** 15;
  return value >= -limit && value < limit ? encodeInteger(value, width) : undefined;
}

function parseDecimal(text: string): Buffer | undefined {
  const match = DECIMAL.exec(text);
  if (!match) return undefined;
  const [, sign, whole, fraction = '', exponent = '0'] = match;
  const value = BigInt(sign + whole + fraction);
  const scale = fraction.length - Number(exponent);
  return scale < 0 ? encodeNumeric(value * powerOfTen(-scale), 0) : encodeNumeric(value, scale);
}

function parseFloatOf(text: string, width: 4 | 8): Buffer | undefined {
  const match = DECIMAL.exec(text);
  if (!match) return NON_FINITE.test(text) ? encodeFloat(Number(text), width) : undefined;
  const value = Number(text);
  if (!/[1-9]/.test(match[2] + (match[3] ?? ''))) return encodeFloat(value, width);

  const rounded = width === 8 ? value : Math.fround(value);
  if (!Number.isFinite(rounded) || Math.abs(value) < (width === 8 ? LEAST_NORMAL_FLOAT8 : LEAST_NORMAL_FLOAT4)) {
    return undefined;
  }
  // Rounding twice goes wrong only if the first time lands midway between two float4s.
  const isMidway = width === 4 && (encodeFloat(value, 8).readUInt32BE(4) & 0x1fffffff) === 0x10000000;
  return isMidway ? undefined : encodeFloat(rounded, width);
}

/** Microseconds since midnight. */
function parseClock(text: string): number | undefined {
  const match = TIME.exec(text);
  if (!match) return undefined;
  const [, hours, minutes, seconds = '0', fraction = ''] = match;
  return (Number(hours) * 3600 + Number(minutes) * 60 + Number(seconds)) * 1e6 + Number(fraction.padEnd(6, '0'));
}

/** Microseconds east of UTC. */
function parseOffset(text: string): number | undefined {
  if (text === 'Z') return 0;
  const match = OFFSET.exec(text);
  if (!match) return undefined;
  const [, sign, hours, minutes = '0'] = match;
  return (sign === '-' ? -60e6 : 60e6) * (Number(hours) * 60 + Number(minutes));
}

/** A date ignores a time, and a timestamp an offset, provided that they are valid. */
function parseDateTime(text: string, type: 'date' | 'timestamp' | 'timestamptz'): Buffer | undefined {
  const [width, infinity] = type === 'date' ? ([4, DATE_INFINITY] as const) : ([8, INT64_MAX] as const);
  if (text === 'infinity') return encodeInteger(infinity, width);
  if (text === '-infinity') return encodeInteger(-infinity - 1n, width);

  const match = DATE_TIME.exec(text);
  if (!match || (type === 'timestamptz' && match[5] === undefined)) return undefined;
  const day = dayOf(Number(match[1]), Number(match[2]), Number(match[3]));
  const clock = parseClock(match[4] ?? '00:00');
  const offset = parseOffset(match[5] ?? 'Z');
  if (day === undefined || clock === undefined || offset === undefined) return undefined;
  if (type === 'date') return encodeInteger(day, 4);
  return encodeInteger(BigInt(day) * DAY + BigInt(type === 'timestamptz' ? clock - offset : clock), 8);
}

function parseTime(text: string): Buffer | undefined {
  const clock = parseClock(text);
  return clock === undefined ? undefined : encodeInteger(clock, 8);
}

function parseString(text: string): Buffer | undefined {
  const bytes = Buffer.from(text, 'latin1');
  return !text.includes('\0') && isUtf8(bytes) ? bytes : undefined;
}

const PARSERS = new Map<number, Parser>([
  [Oid.bool, (text) => (TRUE.test(text) ? Buffer.of(1) : FALSE.test(text) ? Buffer.of(0) : undefined)],
  [Oid.int2, (text) => parseInteger(text, 2)],
  [Oid.int4, (text) => parseInteger(text, 4)],
  [Oid.int8, (text) => parseInteger(text, 8)],
  [Oid.numeric, (text) => (NON_FINITE.test(text) ? encodeNonFinite(text as NonFinite) : parseDecimal(text))],
  [Oid.float4, (text) => parseFloatOf(text, 4)],
  [Oid.float8, (text) => parseFloatOf(text, 8)],
  [Oid.date, (text) => parseDateTime(text, 'date')],
  [Oid.time, parseTime],
  [Oid.timestamp, (text) => parseDateTime(text, 'timestamp')],
  [Oid.timestamptz, (text) => parseDateTime(text, 'timestamptz')],
  [Oid.uuid, (text) => (UUID.test(text) ? Buffer.from(text.replaceAll('-', ''), 'hex') : undefined)],
  [Oid.text, parseString],
  [Oid.varchar, parseString],
  [Oid.bpchar, parseString],
  [Oid.name, (text) => (text.length <= MAX_NAME_BYTES ? parseString(text) : undefined)],
]);

/**
 * The binary format of `text`, which is UTF-8 with one character a byte, as a value of a type without a modifier.
 * It is `undefined` if the spelling is invalid or doubtful, or the type is not built in.
 */
export function parseText(type: number, text: string): Buffer | undefined {
  return PARSERS.get(type)?.(text);
}

/** A numeric constant of SQL, perhaps negated, with the type that Postgres's parser gives it. */
export function numberLiteral(text: string): Datum | undefined {
  let bytes = parseInteger(text, 4);
  if (bytes) return { type: Oid.int4, bytes };
  bytes = parseInteger(text, 8);
  if (bytes) return { type: Oid.int8, bytes };
  // Leading zeros can make an integer look too long for one.
  bytes = /^[+-]?0\d*$/.test(text) ? undefined : parseDecimal(text);
  return bytes && { type: Oid.numeric, bytes };
}
