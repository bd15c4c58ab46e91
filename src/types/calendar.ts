/** Dates count days, and timestamps microseconds, from 2000-01-01. The extremes of each integer are the infinities. */
import { floorDivide } from './position.js';

export const DAY = 86_400_000_000n;
export const DATE_INFINITY = 2n ** 31n - 1n;
export const DATE_MINUS_INFINITY = -(2n ** 31n);

const DAY_MS = 86_400_000;
const EPOCH_MS = Date.UTC(2000, 0, 1);

/** The day number of a date in the years 1 to 9999, or `undefined` if there is no such date. */
export function dayOf(year: number, month: number, day: number): number | undefined {
  const date = new Date(0);
  date.setUTCFullYear(year, month - 1, day);
  const valid = year >= 1 && date.getUTCMonth() === month - 1 && date.getUTCDate() === day;
  return valid ? (date.getTime() - EPOCH_MS) / DAY_MS : undefined;
}

/** The ISO style, for the years 1 to 9999. */
export function formatDate(day: bigint): string | undefined {
  const date = new Date(EPOCH_MS + Number(day) * DAY_MS);
  const year = date.getUTCFullYear();
  return year >= 1 && year <= 9999 ? date.toISOString().slice(0, 10) : undefined;
}

export function formatTime(sinceMidnight: bigint): string {
  const microseconds = Number(sinceMidnight) % 1e6;
  const seconds = Math.floor(Number(sinceMidnight) / 1e6);
  const clock = [Math.floor(seconds / 3600), Math.floor(seconds / 60) % 60, seconds % 60]
    .map((field) => String(field).padStart(2, '0'))
    .join(':');
  return microseconds === 0 ? clock : `${clock}.${String(microseconds).padStart(6, '0').replace(/0+$/, '')}`;
}

/** The ISO style, for the years 1 to 9999. */
export function formatTimestamp(microseconds: bigint): string | undefined {
  const day = floorDivide(microseconds, DAY);
  const date = formatDate(day);
  return date && `${date} ${formatTime(microseconds - day * DAY)}`;
}
