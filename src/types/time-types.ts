import { DATE_INFINITY, DATE_MINUS_INFINITY, DAY, formatDate, formatTime, formatTimestamp } from './calendar.js';
import type { ColumnType, Datum, Position, ValueSettings } from './column-type.js';
import { decodeInteger, INT64_MAX, INT64_MIN, integerKeys } from './integer.js';
import { Oid } from './oid.js';
import { at, atQuotient, justBefore } from './position.js';

/** Microseconds since 2000-01-01, on the clock of the value's own type. */
type Moment = bigint | 'infinity' | '-infinity';

/** Midnight after the last valid timestamp. Dates go on for longer, and are then greater than any finite timestamp. */
const END_OF_TIMESTAMPS = 9_223_371_331_200_000_000n;

const UTC = /^(?:(?:Etc\/)?(?:UTC|UCT|GMT|GMT[+-]?0|Greenwich|Universal|Zulu)|<\+00>-00)$/i;

function asMoment({ type, bytes }: Datum): Moment | undefined {
  const isDate = type === Oid.date;
  const width = isDate ? 4 : type === Oid.timestamp || type === Oid.timestamptz ? 8 : undefined;
  if (bytes.length !== width) return undefined;
  const value = decodeInteger(bytes);
  if (value === (isDate ? DATE_INFINITY : INT64_MAX)) return 'infinity';
  if (value === (isDate ? DATE_MINUS_INFINITY : INT64_MIN)) return '-infinity';
  if (isDate) return value * DAY;
  return value < END_OF_TIMESTAMPS ? value : undefined;
}

function amongDates(moment: Moment): Position {
  if (typeof moment === 'bigint') return atQuotient(moment, DAY);
  return at(moment === 'infinity' ? DATE_INFINITY : DATE_MINUS_INFINITY);
}

function amongTimestamps(moment: Moment): Position {
  if (typeof moment !== 'bigint') return at(moment === 'infinity' ? INT64_MAX : INT64_MIN);
  if (moment >= END_OF_TIMESTAMPS) return justBefore(INT64_MAX);
  return moment <= INT64_MIN ? justBefore(INT64_MIN + 1n) : at(moment);
}

/** No named zone has ever been a day away from UTC, but one given by its offset may be a week and an hour away. */
function greatestOffset(timeZone: string): bigint {
  return /\d/.test(timeZone) ? 8n * DAY : DAY;
}

/**
 * Against a timestamptz, Postgres converts the column's local time, and not the value. That conversion is not even
 * monotonic where clocks change, so outside UTC the keys near the value are left for Postgres to recheck.
 */
function locateLocal(
  value: Datum,
  { timeZone }: ValueSettings,
  among: (moment: Moment) => Position,
): Position | undefined {
  const moment = asMoment(value);
  if (moment === undefined) return undefined;
  if (value.type !== Oid.timestamptz || typeof moment !== 'bigint' || UTC.test(timeZone)) return among(moment);
  const margin = greatestOffset(timeZone);
  return { low: among(moment - margin).low, high: among(moment + margin).high, exact: false };
}

function isIso({ dateStyle }: ValueSettings): boolean {
  return dateStyle.startsWith('ISO');
}

function formatInfinity(key: bigint, infinity: bigint): string | undefined {
  return key === infinity ? 'infinity' : key === -infinity - 1n ? '-infinity' : undefined;
}

export const DATE_TYPE: ColumnType = {
  ...integerKeys(4),
  format: (key, settings) =>
    formatInfinity(key as bigint, DATE_INFINITY) ?? (isIso(settings) ? formatDate(key as bigint) : undefined),
  locate: (value, settings) => locateLocal(value, settings, amongDates),
};

export const TIMESTAMP_TYPE: ColumnType = {
  ...integerKeys(8),
  format: (key, settings) =>
    formatInfinity(key as bigint, INT64_MAX) ?? (isIso(settings) ? formatTimestamp(key as bigint) : undefined),
  locate: (value, settings) => locateLocal(value, settings, amongTimestamps),
};

export const TIMESTAMPTZ_TYPE: ColumnType = {
  ...integerKeys(8),
  castsFrom: [Oid.date, Oid.timestamp],
  format(key, settings) {
    const local = isIso(settings) && UTC.test(settings.timeZone) ? formatTimestamp(key as bigint) : undefined;
    return formatInfinity(key as bigint, INT64_MAX) ?? (local && `${local}+00`);
  },
  /** Outside UTC, a local value must first be cast by Postgres, which has the zone's rules. */
  locate(value, { timeZone }) {
    const moment = asMoment(value);
    const needsZone = value.type !== Oid.timestamptz && typeof moment === 'bigint' && !UTC.test(timeZone);
    return moment === undefined || needsZone ? undefined : amongTimestamps(moment);
  },
};

export const TIME_TYPE: ColumnType = {
  ...integerKeys(8),
  format: (key) => formatTime(key as bigint),
  locate: ({ type, bytes }) => (type === Oid.time && bytes.length === 8 ? at(decodeInteger(bytes)) : undefined),
};
