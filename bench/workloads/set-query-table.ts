import { createWriteStream } from 'node:fs';
import { pipeline } from 'node:stream/promises';
import { seededPick, type Dataset } from './workload.js';

/** The random columns in the order of their draws, each with its number of distinct values. */
export const CARDINALITY: Record<string, number> = {
  k500k: 500_000,
  k250k: 250_000,
  k100k: 100_000,
  k40k: 40_000,
  k10k: 10_000,
  k1k: 1000,
  k100: 100,
  k25: 25,
  k10: 10,
  k5: 5,
  k4: 4,
  k2: 2,
};

export const COLUMNS = ['kseq', ...Object.keys(CARDINALITY)];

/** 148 bytes, which bring a row to 200. */
const FILLER = [8, 20, 20, 20, 20, 20, 20, 20].map(
  (length, index) => `s${index + 1} char(${length}) NOT NULL DEFAULT '${'1234567890'.repeat(2).slice(0, length)}'`,
);

/** Each row's values, in the order of `COLUMNS`. */
export function* generateRows(rows: number): Generator<number[]> {
  const pick = seededPick(1);
  const cardinalities = Object.values(CARDINALITY);
  for (let kseq = 1; kseq <= rows; kseq++) {
    const row = [kseq];
    for (const cardinality of cardinalities) row.push(pick(1, cardinality));
    yield row;
  }
}

function* generateCsv(rows: number): Generator<string> {
  let chunk = '';
  for (const row of generateRows(rows)) {
    chunk += `${row.join(',')}\n`;
    if (chunk.length < 1 << 16) continue;
    yield chunk;
    chunk = '';
  }
  yield chunk;
}

/** The table of O'Neil's Set Query Benchmark. */
export function setQueryTable(rows: number): Dataset {
  return {
    table: 'bench',
    rows,
    key: 'kseq',
    columns: Object.fromEntries(COLUMNS.map((name) => [name, 'integer'])),
    filler: FILLER,
    indexed: COLUMNS,
    writeCsv: (path) => pipeline(generateCsv(rows), createWriteStream(path)),
  };
}
