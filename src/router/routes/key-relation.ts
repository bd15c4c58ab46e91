/** Sends keys from the index back to Postgres, as a relation with the types and collations of their columns. */
import { setImmediate } from 'node:timers/promises';
import type { Key } from '../../engine/query.js';
import type { Column } from '../../spoof/indexed-table.js';
import { identifier, toBytes } from '../../spoof/text.js';
import { allocateArray, arrayHeaderLength, encodeArray } from '../../types/array.js';
import { arrayOf, Oid } from '../../types/oid.js';
import type { Arguments } from '../session/arguments.js';

/** Values to encode between turns of the event loop. */
const SLICE = 1024;

/** One column of the relation. */
export interface Series {
  name: string;
  /** The type that its values are sent as. */
  element: number;
  /** What turns them into the column's own type. */
  conversion: string;
}

/** The binary format of every type without a fixed oid, such as an enum, is its text. */
export function seriesOf({ facts }: Column, name: string): Series {
  const builtIn = arrayOf(facts.oid) !== undefined;
  const cast = builtIn ? '' : `::${facts.sql}`;
  const conversion = toBytes(facts.collation ? `${cast} COLLATE ${facts.collation.sql}` : cast);
  return { name, element: builtIn ? facts.oid : Oid.text, conversion };
}

export function encodeKeys({ type, facts }: Column, keys: readonly (Key | null)[]): Promise<Buffer> {
  return encodeSeries(arrayOf(facts.oid) ? facts.oid : Oid.text, keys, (key) => type.fromKey(key));
}

/** A binary array of any length, made without holding up other connections. */
export async function encodeSeries<Item>(
  element: number,
  items: readonly (Item | null)[],
  encode: (item: Item) => Buffer,
): Promise<Buffer> {
  const bodies: Buffer[] = [];
  for (let start = 0; start < items.length; start += SLICE) {
    if (start > 0) await setImmediate();
    const values = items.slice(start, start + SLICE).map((item) => (item === null ? null : encode(item)));
    bodies.push(encodeArray(element, values).subarray(arrayHeaderLength(values.length)));
  }
  return Buffer.concat([allocateArray(element, items.length, 0, items.includes(null)), ...bodies]);
}

/** A FROM item over arrays of equal length. Set-returning functions in one select list advance in step. */
export function keyRelation(
  alias: string,
  series: readonly Series[],
  arrays: readonly Buffer[],
  args: Arguments,
): string {
  const columns = series.map(({ name, element, conversion }, at) => {
    const array = args.binary(arrayOf(element) as number, arrays[at]);
    return `pg_catalog.unnest(${array})${conversion} AS ${identifier(name)}`;
  });
  return `(SELECT ${columns.join(', ')}) AS ${identifier(alias)}`;
}
