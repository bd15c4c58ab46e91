/** Compares two collections of rows, each in any order, in memory that does not grow with them. */
import type { Ctid } from '../engine/query.js';
import { hashCtid, mix, type Fingerprints } from './fingerprints.js';

const BUCKETS = 2 ** 16;
const EXAMPLES = 10;

/** Hands over all of its rows, and the same ones each time. */
export type Rows = (take: (rows: Fingerprints) => void) => Promise<void>;

export type Difference = { ctid: Ctid } & ({ kind: 'missing' | 'extra' } | { kind: 'wrong'; columns: number[] });

export interface Comparison {
  rows: number;
  /** At least this many rows differ, and it is 0 only if none does. */
  differing: number;
  examples: Difference[];
}

/** One pass sums the rows' hashes in buckets. If sums differ, another looks at the rows of a few such buckets. */
export async function compare(table: Rows, index: Rows): Promise<Comparison> {
  const [wanted, found] = [await digest(table), await digest(index)];
  const buckets: number[] = [];
  wanted.sums.forEach((sum, bucket) => sum !== found.sums[bucket] && buckets.push(bucket));
  if (buckets.length === 0) return { rows: wanted.rows, differing: 0, examples: [] };

  const chosen = new Set(buckets.slice(0, EXAMPLES));
  const examples = differences(await collect(table, chosen), await collect(index, chosen));
  return {
    rows: wanted.rows,
    differing: buckets.length - chosen.size + examples.length,
    examples: examples.sort((a, b) => a.ctid - b.ctid).slice(0, EXAMPLES),
  };
}

async function digest(source: Rows): Promise<{ rows: number; sums: Int32Array }> {
  const sums = new Int32Array(BUCKETS);
  let rows = 0;
  await source(({ ctids, columns }) => {
    rows += ctids.length;
    for (let row = 0; row < ctids.length; row++) {
      let hash = hashCtid(ctids[row]);
      const bucket = hash & (BUCKETS - 1);
      for (const column of columns) hash = mix(hash, column[row]);
      sums[bucket] += hash;
    }
  });
  return { rows, sums };
}

/** Partitions can each have a row at one ctid. */
type RowsByCtid = Map<Ctid, number[][]>;

async function collect(source: Rows, buckets: ReadonlySet<number>): Promise<RowsByCtid> {
  const rows: RowsByCtid = new Map();
  await source(({ ctids, columns }) => {
    ctids.forEach((ctid, row) => {
      if (!buckets.has(hashCtid(ctid) & (BUCKETS - 1))) return;
      rows.set(ctid, [...(rows.get(ctid) ?? []), columns.map((column) => column[row])]);
    });
  });
  return rows;
}

function differences(table: RowsByCtid, index: RowsByCtid): Difference[] {
  return [...new Set([...table.keys(), ...index.keys()])].flatMap((ctid) => {
    const extra = index.get(ctid) ?? [];
    const missing = (table.get(ctid) ?? []).filter((row) => {
      const twin = extra.findIndex((other) => other.join() === row.join());
      if (twin >= 0) extra.splice(twin, 1);
      return twin < 0;
    });
    return Array.from({ length: Math.max(missing.length, extra.length) }, (_, at): Difference => {
      if (!missing[at] || !extra[at]) return { ctid, kind: missing[at] ? 'missing' : 'extra' };
      const columns = missing[at].flatMap((hash, column) => (hash === extra[at][column] ? [] : column));
      return { ctid, kind: 'wrong', columns };
    });
  });
}
