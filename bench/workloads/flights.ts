/** US flights of the first half of 2001, from the Bureau of Transportation Statistics by way of `vega-datasets`. */
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { DuckDBInstance } from '@duckdb/node-api';
import pg from 'pg';
import type { Dataset, Family, Pick, Query } from './workload.js';

export const ALL_FLIGHTS = 3_000_000;

/** Fewer rows are spread evenly over the half year. */
export function flightsTable(wanted: number): Dataset {
  const rows = Math.min(wanted, ALL_FLIGHTS);
  const columns = { date: 'timestamp', delay: 'integer', distance: 'integer', origin: 'text', destination: 'text' };
  return {
    table: 'flights',
    rows,
    key: 'id',
    columns: { id: 'integer', ...columns },
    filler: [],
    indexed: Object.keys(columns),
    async writeCsv(path) {
      const parquet = join(createRequire(import.meta.url).resolve('vega-datasets'), '../../data/flights-3m.parquet');
      const instance = await DuckDBInstance.create();
      const connection = await instance.connect();
      await connection.run(`
        COPY (SELECT file_row_number * ${rows} // ${ALL_FLIGHTS} + 1, ${Object.keys(columns).join(', ')}
              FROM read_parquet(${pg.escapeLiteral(parquet)}, file_row_number = true)
              WHERE file_row_number * ${rows} % ${ALL_FLIGHTS} < ${rows})
        TO ${pg.escapeLiteral(path)} (FORMAT csv, HEADER false)`);
      connection.closeSync();
      instance.closeSync();
    },
  };
}

/** Airports of about the same size, so that the choice among them hardly changes the work. */
const HUBS = ['DTW', 'MSP', 'LAS', 'DEN', 'BOS', 'IAH'];

function period(days: number, pick: Pick): string {
  const first = pick(1, 181 - days);
  const [from, to] = [first, first + days].map((day) => new Date(Date.UTC(2001, 0, day)).toISOString().slice(0, 10));
  return `date >= '${from}' AND date < '${to}'`;
}

/** What visitors ask for, from narrow to broad: about 0.2%, 3% and 20% of the flights. */
const SEARCHES: Record<string, (pick: Pick) => string> = {
  'two hubs': (pick) =>
    `origin IN ('${HUBS[pick(0, 2)]}', '${HUBS[pick(3, 5)]}') AND ${period(30, pick)} AND delay > ${pick(10, 15)}`,
  'long and late': (pick) => `distance BETWEEN ${pick(950, 1000)} AND ${pick(2400, 2500)} AND delay >= ${pick(28, 32)}`,
  'short hops': (pick) =>
    `${period(90, pick)} AND distance < ${pick(480, 520)} AND destination <> '${HUBS[pick(0, 5)]}'`,
};

const facet = (column: string) => (where: string) =>
  `SELECT ${column}, count(*) FROM flights WHERE ${where} GROUP BY ${column} ORDER BY count(*) DESC, ${column}`;

/** The statements behind a search page. */
const PAGE: Record<string, (where: string) => string> = {
  total: (where) => `SELECT count(*) FROM flights WHERE ${where}`,
  origins: facet('origin'),
  destinations: facet('destination'),
  'worst 50': (where) => `SELECT * FROM flights WHERE ${where} ORDER BY delay DESC, id LIMIT 50`,
  'next page': (where) => `SELECT * FROM flights WHERE ${where} ORDER BY delay DESC, id LIMIT 50 OFFSET 50`,
};

export const FLIGHTS_PAGE: Family = {
  name: 'Flights',
  title: 'search page',
  queries: Object.entries(SEARCHES).flatMap(([search, where]) =>
    Object.entries(PAGE).map(([part, sql]): Query => ({ name: `${search}: ${part}`, sql: (pick) => sql(where(pick)) })),
  ),
  duckdb: true,
  pages: true,
  targets: { btree: 20 },
};
