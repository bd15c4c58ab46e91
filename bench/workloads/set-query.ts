/** Queries based on O'Neil's Set Query Benchmark, with its constants redrawn for every run. */
import { CARDINALITY } from './set-query-table.js';
import type { Family, Pick, Query } from './workload.js';

function between(column: string, width: number, pick: Pick): string {
  const low = pick(1, CARDINALITY[column] - width);
  return `${column} BETWEEN ${low} AND ${low + width}`;
}

/** The ten conditions of Q4. Conditions 5 and 10 never meet in one query, nor do 2 and 7. */
const CONDITIONS: ((pick: Pick) => string)[] = [
  (pick) => `k2 = ${pick(1, 2)}`,
  () => 'k100 > 80',
  (pick) => between('k10k', 1000, pick),
  (pick) => `k5 = ${pick(1, 5)}`,
  (pick) => `k25 IN (${pick(1, 12)}, ${pick(13, 25)})`,
  (pick) => `k4 = ${pick(1, 4)}`,
  () => 'k100 < 41',
  (pick) => between('k1k', 100, pick),
  (pick) => `k10 = ${pick(1, 10)}`,
  (pick) => `k25 IN (${pick(1, 12)}, ${pick(13, 25)})`,
];

/** Q3B's ranges, in hundredths of Q3A's. */
const PARTS = [
  [0, 10],
  [20, 30],
  [40, 50],
  [60, 70],
  [80, 100],
];

function perColumn(suffixes: string, sql: (column: string, pick: Pick) => string): Query[] {
  return suffixes.split(' ').map((suffix) => ({ name: `k${suffix}`, sql: (pick) => sql(`k${suffix}`, pick) }));
}

function consecutiveConditions(length: number, starts: number): Query[] {
  return Array.from({ length: starts }, (_, start) => ({
    name: `conditions ${start + 1}-${((start + length - 1) % CONDITIONS.length) + 1}`,
    sql(pick) {
      const conditions = Array.from({ length }, (_, step) => CONDITIONS[(start + step) % CONDITIONS.length](pick));
      return `SELECT kseq, k500k FROM bench WHERE ${conditions.join(' AND ')}`;
    },
  }));
}

export function setQueryFamilies(rows: number): Family[] {
  const equals = (column: string, pick: Pick): string => `${column} = ${pick(1, CARDINALITY[column] ?? rows)}`;
  const count = (where: string): string => `SELECT count(*) FROM bench WHERE ${where}`;
  const sumOver = (parts: number[][]): Query[] =>
    perColumn('100k 10k 100 25 10 5 4', (column, pick) => {
      const step = Math.min(1000, Math.floor(rows / 1000));
      const start = pick(1, rows - 100 * step);
      const ranges = parts.map(([low, high]) => `kseq BETWEEN ${start + low * step} AND ${start + high * step}`);
      return `SELECT sum(k1k) FROM bench WHERE (${ranges.join(' OR ')}) AND ${equals(column, pick)}`;
    });
  const join = 'FROM bench b1, bench b2 WHERE b1.k250k = b2.k500k';
  const q2Columns = 'seq 100k 10k 1k 100 25 10 5 4';

  return [
    {
      name: 'Q1',
      title: 'count, one condition',
      queries: perColumn(`${q2Columns} 2`, (column, pick) => count(equals(column, pick))),
      duckdb: true,
      targets: { btree: 4 },
    },
    {
      name: 'Q2A',
      title: 'count, a AND b',
      queries: perColumn(q2Columns, (column, pick) => count(`${equals('k2', pick)} AND ${equals(column, pick)}`)),
      duckdb: true,
      targets: { btree: 20 },
    },
    {
      name: 'Q2B',
      title: 'count, a AND NOT b',
      queries: perColumn(q2Columns, (column, pick) => count(`${equals('k2', pick)} AND NOT ${equals(column, pick)}`)),
      duckdb: true,
      targets: { btree: 300 },
    },
    { name: 'Q3A', title: 'sum over a range', queries: sumOver([[0, 100]]), duckdb: true, targets: { btree: 3 } },
    { name: 'Q3B', title: 'sum over five ranges', queries: sumOver(PARTS), duckdb: true, targets: { btree: 3 } },
    {
      name: 'Q4A',
      title: 'rows, three conditions',
      queries: consecutiveConditions(3, 8),
      duckdb: false,
      targets: { btree: 4 },
    },
    {
      name: 'Q4B',
      title: 'rows, five conditions',
      queries: consecutiveConditions(5, 7),
      duckdb: false,
      targets: { btree: 30 },
    },
    {
      name: 'Q5',
      title: 'GROUP BY two columns',
      queries: ['k2, k100', 'k4, k25', 'k10, k25'].map((columns) => ({
        name: columns,
        sql: () => `SELECT ${columns}, count(*) FROM bench GROUP BY ${columns}`,
      })),
      duckdb: true,
      targets: { btree: 60, duckdb: 2 },
    },
    {
      name: 'Q6A',
      title: 'count of a self-join',
      queries: perColumn(
        '100k 40k 10k 1k 100',
        (column, pick) => `SELECT count(*) ${join} AND b1.${equals(column, pick)}`,
      ),
      duckdb: true,
      targets: {},
    },
    {
      name: 'Q6B',
      title: 'rows of a self-join',
      queries: perColumn(
        '40k 10k 1k 100',
        (column, pick) =>
          `SELECT b1.kseq, b2.kseq ${join} AND b1.${equals(column, pick)} AND b2.${equals('k25', pick)}`,
      ),
      duckdb: false,
      targets: {},
    },
  ];
}

/** One query of a family, named after both. */
export function setQuery(rows: number, family: string, name: string): Query {
  const { queries } = setQueryFamilies(rows).find((candidate) => candidate.name === family)!;
  return { ...queries.find((query) => query.name === name)!, name: `${family} ${name}` };
}
