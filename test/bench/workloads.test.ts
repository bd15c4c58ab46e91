import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { loadTable } from '../../bench/lab/tables.js';
import { flightsTable } from '../../bench/workloads/flights.js';
import { COLUMNS, generateRows, setQueryTable } from '../../bench/workloads/set-query-table.js';
import { setQueryFamilies } from '../../bench/workloads/set-query.js';
import { seededPick, type Dataset } from '../../bench/workloads/workload.js';
import { createDatabase } from '../support/database.js';

async function csvOf(dataset: Dataset): Promise<string> {
  const folder = mkdtempSync(join(tmpdir(), 'tidbit-csv-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  await dataset.writeCsv(join(folder, 'rows.csv'));
  return join(folder, 'rows.csv');
}

test('the generator gives the published rows of the Set Query Benchmark', () => {
  expect([...generateRows(1)]).toEqual([[1, 16808, 225250, 50074, 23659, 8931, 273, 45, 4, 4, 5, 1, 2]]);

  const [k2, k100, k10k] = ['k2', 'k100', 'k10k'].map((name) => COLUMNS.indexOf(name));
  const counts = { k2: 0, conditions: 0 };
  for (const row of generateRows(1_000_000)) {
    if (row[k2] === 2) counts.k2++;
    if (row[k2] === 1 && row[k100] > 80 && row[k10k] >= 2000 && row[k10k] <= 3000) counts.conditions++;
  }
  expect(counts).toEqual({ k2: 499_424, conditions: 10_059 });
});

test('a loaded row holds 200 bytes of data', async () => {
  const database = await createDatabase();
  onTestFinished(() => database.drop());
  const client = await database.connect();
  const dataset = setQueryTable(2000);
  await loadTable(client, 'bench', dataset, await csvOf(dataset), () => {});
  const bytes = `4 * ${COLUMNS.length} + length(s1 || s2 || s3 || s4 || s5 || s6 || s7 || s8)`;
  const { rows } = await client.query(`SELECT count(*), ${bytes} AS bytes FROM bench GROUP BY 2`);
  expect(rows).toEqual([{ count: '2000', bytes: '200' }]);
});

test('each family has all its queries, and all but Q5 draw fresh constants', () => {
  const families = setQueryFamilies(5_000_000);
  const sizes = Object.fromEntries(families.map(({ name, queries }) => [name, queries.length]));
  expect(sizes).toEqual({ Q1: 10, Q2A: 9, Q2B: 9, Q3A: 7, Q3B: 7, Q4A: 8, Q4B: 7, Q5: 3, Q6A: 5, Q6B: 4 });

  const pick = seededPick(1);
  for (const { name, queries } of families) {
    for (const query of queries) {
      const statements = new Set(Array.from({ length: 20 }, () => query.sql(pick)));
      expect(statements.size > 1, `${name} ${query.name}`).toBe(name !== 'Q5');
    }
  }
});

test('a sample of the flights has consecutive ids, and spans the half year', async () => {
  const lines = readFileSync(await csvOf(flightsTable(7001)), 'utf8')
    .trimEnd()
    .split('\n');
  expect(lines.map((line) => parseInt(line))).toEqual(Array.from({ length: 7001 }, (_, index) => index + 1));
  expect(lines[0]).toBe('1,2001-01-01 00:01:00,33,2176,LAS,PHL');
  expect(lines.at(-1)).toContain(',2001-06-30 ');
});
