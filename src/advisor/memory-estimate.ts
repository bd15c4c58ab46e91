/** What an index will take, from the planner's statistics. It follows the choices of src/engine/group/encode-column.ts. */
import { bitsFor, CACHE_LINE, GROUP_ROWS, MAX_CODE_BITS, MAX_CONTAINER_CODES } from '../engine/group/format.js';
import type { ColumnType } from '../types/column-type.js';
import { columnTypeOf } from '../types/column-types.js';
import { parseText } from '../types/literal.js';
import type { ColumnStatistics, SchemaColumn, SchemaTable } from './schema.js';

/** The rows of a page make one run of ctids: a double and a 16-bit row. */
const RUN_BYTES = 10;
/** Containers are chosen up to this many times the cost of reading slices, a list's bytes weighing more. */
const CONTAINER_ALLOWANCE = 2.6;
const SCALAR_WEIGHT = 8;
/** A term's entries in the directory and the dictionary, and what one takes in a stored tsvector. */
const TERM_BYTES = 24;
const LEXEME_BYTES = 15;
/** From this correlation on, a group holds only its own stretch of a column's values. */
const CLUSTERED = 0.98;

/** For a table that has never been analysed. */
const GUESS = { nullShare: 0, width: 16, correlation: 0, values: [], termShares: null, termsPerRow: null };
const GUESSED_ROWS_PER_PAGE = 60;

/** `first` if the table has no index yet, since all of a table's indexes share one map of its rows. */
export function estimateBytes(table: SchemaTable, columns: readonly SchemaColumn[], first: boolean): number {
  const groupRows = Math.min(table.rows, GROUP_ROWS);
  const perGroup = columns.reduce(
    (bytes, column) => bytes + CACHE_LINE + columnBytes(column, table.rows, groupRows),
    0,
  );
  const map = first ? (table.pages || table.rows / GUESSED_ROWS_PER_PAGE) * RUN_BYTES : 0;
  return Math.round(map + (perGroup * table.rows) / groupRows);
}

function columnBytes(column: SchemaColumn, tableRows: number, rows: number): number {
  const type = columnTypeOf(column.type)!;
  const statistics = column.statistics ?? { ...GUESS, distinct: column.type.name === 'bool' ? 2 : tableRows / 10 };
  if (type.storage === 'terms') return termsBytes(statistics, rows);
  const { distinct, nullShare, width, correlation } = statistics;
  const share = rows / tableRows;
  const clustered = Math.abs(correlation ?? 0) >= CLUSTERED;
  // Unless they are clustered, a group lacks a value only if every row that has it is in another.
  const found = clustered ? share : 1 - (1 - share) ** ((tableRows * (1 - nullShare)) / distinct);
  const keys = Math.max(1, Math.round(distinct * found));

  const codeBytes = (values: number): number => codingBytes(rows, values, nullShare, clustered);
  if (type.storage !== 'integer') return codeBytes(keys) + keys * (keyBytes(column, width) + 4);

  const withDictionary = codeBytes(keys) + keys * 8;
  const frame = Math.ceil(frameOf(column, type, statistics) * (clustered ? share : 1));
  return frame > 2 ** MAX_CODE_BITS ? withDictionary : Math.min(withDictionary, codeBytes(Math.max(frame, keys)));
}

/** A bitmap for each bit of the codes or, if that is not much more to read, a bitmap or a list for each code. */
function codingBytes(rows: number, values: number, nullShare: number, clustered: boolean): number {
  const codes = values + Math.sign(nullShare);
  const bitmap = rows / 8;
  const slices = bitmap * bitsFor(codes);
  if (clustered || codes > MAX_CONTAINER_CODES) return slices;
  const size = (share: number): number => containerBytes(rows, share);
  const weight = (share: number): number => (size(share) < bitmap ? size(share) * SCALAR_WEIGHT : bitmap);
  const total = (of: typeof size): number => of(nullShare) + values * of((1 - nullShare) / values);
  return total(weight) <= slices * CONTAINER_ALLOWANCE ? total(size) : slices;
}

/** A bitmap, or a list of 16-bit rows if that is smaller. */
function containerBytes(rows: number, share: number): number {
  return Math.min(rows / 8, rows * share * 2);
}

/** A container for each term. Those that statistics leave out are taken to be half as common as the rarest known. */
function termsBytes({ termShares, termsPerRow, width, nullShare }: ColumnStatistics, rows: number): number {
  const shares = termShares ?? [];
  const unknown = Math.max(0, (termsPerRow ?? width / LEXEME_BYTES) - shares.reduce((a, b) => a + b, 0));
  const rareShare = Math.max(1 / rows, shares.length > 0 ? Math.min(...shares) / 2 : 0);
  const bytes = (share: number): number => TERM_BYTES + containerBytes(rows, share * (1 - nullShare));
  return shares.reduce((sum, share) => sum + bytes(share), (unknown / rareShare) * bytes(rareShare));
}

/** A stored width includes a byte of header, and for an enum it is that of an oid, whereas the key is the label. */
function keyBytes({ type }: SchemaColumn, width: number): number {
  return type.name === 'anyenum' ? GUESS.width : type.name === 'uuid' ? width : width - 1;
}

/** How many evenly spaced keys it takes to cover the column's. */
function frameOf({ type: { oid } }: SchemaColumn, type: ColumnType, { values }: ColumnStatistics): number {
  const keys = values.flatMap((text) => {
    const bytes = parseText(oid, text);
    const key = bytes && type.toKey(bytes);
    return typeof key === 'bigint' ? [key] : [];
  });
  if (keys.length < 2) return Infinity;
  const least = keys.reduce((a, b) => (a < b ? a : b));
  const greatest = keys.reduce((a, b) => (a > b ? a : b));
  const step = keys.reduce((divisor, key) => greatestCommonDivisor(divisor, key - least), 0n) || 1n;
  return Number((greatest - least) / step) + 1;
}

function greatestCommonDivisor(a: bigint, b: bigint): bigint {
  return b === 0n ? a : greatestCommonDivisor(b, a % b);
}
