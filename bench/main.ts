import { mkdirSync, writeFileSync } from 'node:fs';
import { availableParallelism, cpus, totalmem } from 'node:os';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { version as duckdbVersion } from '@duckdb/node-api';
import { InvalidArgumentError, Option, program } from 'commander';
import { queryOnce } from '../test/support/client.js';
import { parseRows, postgresSettings, withLab, type Lab } from './lab/lab.js';
import { findTool } from './lab/tools.js';
import { renderChart } from './report/chart.js';
import type { Figure, Report } from './report/figure.js';
import { renderTable } from './report/table.js';
import { besideWrites } from './sections/beside-writes.js';
import { build } from './sections/build.js';
import { acrossFamilies, familySection } from './sections/families.js';
import { grid } from './sections/grid.js';
import { latency } from './sections/latency.js';
import { passThrough } from './sections/pass-through.js';
import { restart } from './sections/restart.js';
import { scaling } from './sections/scaling.js';
import type { Context, Section } from './sections/section.js';
import { throughput } from './sections/throughput.js';
import { writes } from './sections/writes.js';
import { FLIGHTS_PAGE, flightsTable } from './workloads/flights.js';
import { glossesTable, KEYWORDS_PAGE } from './workloads/glosses.js';
import { setQueryTable } from './workloads/set-query-table.js';
import { setQueryFamilies } from './workloads/set-query.js';
import { seededPick } from './workloads/workload.js';

const DEFAULT_ROWS = 5_000_000;
/** Both copies of both tables, and their B-trees. */
const BYTES_PER_ROW = 800;

/** In the order of the report. Those that write to the Set Query table come after those that only read it. */
function sectionsFor(rows: number): Section[] {
  const families = setQueryFamilies(rows).map((family) => familySection(family, setQueryTable(rows)));
  const flights = familySection(FLIGHTS_PAGE, flightsTable(rows));
  const keywords = familySection(KEYWORDS_PAGE, glossesTable(Math.ceil(rows / 5)));
  return [
    ...families,
    flights,
    keywords,
    build,
    throughput,
    latency,
    besideWrites,
    restart,
    passThrough,
    writes,
    scaling,
    grid,
  ];
}

const SECTION_NAMES = sectionsFor(DEFAULT_ROWS).map(({ name }) => name);

/** `q2` stands for `q2a` and `q2b`, and `q` for all of the Set Query families. */
function parseSections(list: string): string[] {
  return list.split(',').flatMap((word) => {
    const names = SECTION_NAMES.filter((name) => word && name.startsWith(word.toLowerCase()));
    if (names.length === 0) throw new InvalidArgumentError(`Choose from ${SECTION_NAMES.join(', ')}.`);
    return names;
  });
}

function parseSeconds(text: string): number {
  if (!/^[1-9]\d*$/.test(text)) throw new InvalidArgumentError('Give a whole number of seconds.');
  return Number(text);
}

const options = program
  .name('npm run bench --')
  .description('Measures Tidbit beside Postgres, DuckDB and PgBouncer, and checks that their answers are equal.')
  .option('--rows <count>', 'rows of the Set Query table; the other sizes follow', parseRows, DEFAULT_ROWS)
  .option('--only <sections>', `some of ${SECTION_NAMES.join(', ')}, or their prefixes, with commas`, parseSections)
  .addOption(
    new Option('--without <contenders...>', 'leave these out of the families of queries').choices([
      'postgres',
      'duckdb',
    ]),
  )
  .option('--seconds <count>', 'length of each timed load', parseSeconds, 2)
  .option('--keep <folder>', 'keep the loaded data there for the next run', (folder) => resolve(folder))
  .option('--profile <folder>', "write the proxy's CPU profiles there", (folder) => resolve(folder))
  .option('--verbose', 'show each query')
  .option('--write [folder]', 'write benchmark.json and benchmark.svg, by default into docs')
  .parse()
  .opts<{
    rows: number;
    only?: string[];
    without?: string[];
    seconds: number;
    keep?: string;
    profile?: string;
    verbose?: boolean;
    write?: string | true;
  }>();

const { rows, only = SECTION_NAMES, without = [], seconds, keep, profile } = options;
const dataBytes = rows * BYTES_PER_ROW;

async function measure(lab: Lab): Promise<Report> {
  const context: Context = {
    lab,
    rows,
    fewRows: Math.ceil(rows / 5),
    seconds,
    pick: seededPick(2001),
    without,
    skipped: [],
  };
  const figures: Figure[] = [];
  for (const section of sectionsFor(rows).filter(({ name }) => only.includes(name))) {
    if (section.needs && !findTool(section.needs))
      context.skipped.push(`${section.name}: ${section.needs} is not installed`);
    else figures.push(...(await section.run(context)));
  }
  figures.splice(figures.findLastIndex(({ family }) => family) + 1, 0, ...acrossFamilies(figures));

  const postgres = (await queryOnce(lab.postgres.url(), 'SHOW server_version')).rows[0].server_version as string;
  return {
    version: 1,
    date: new Date().toISOString().slice(0, 10),
    machine: { cpu: cpus()[0].model, cores: availableParallelism(), memoryBytes: totalmem() },
    software: { postgres, node: process.version, duckdb: duckdbVersion() },
    settings: postgresSettings(dataBytes),
    rows: { setQuery: rows, flights: flightsTable(rows).rows },
    seconds: Math.round(process.uptime()),
    answersCompared: lab.answersCompared,
    figures,
    skipped: context.skipped,
  };
}

function write(report: Report, folder: string): void {
  mkdirSync(folder, { recursive: true });
  const round = (_: string, value: unknown): unknown =>
    typeof value === 'number' && !Number.isInteger(value) ? Number(value.toPrecision(4)) : value;
  writeFileSync(join(folder, 'benchmark.json'), `${JSON.stringify(report, round, 2)}\n`);
  if (report.figures.some(({ family }) => family)) writeFileSync(join(folder, 'benchmark.svg'), renderChart(report));
}

const nodeArgs = profile ? ['--cpu-prof', `--cpu-prof-dir=${profile}`] : [];
await withLab({ dataBytes, keep, proxy: { nodeArgs } }, async (lab) => {
  const report = await measure(lab);
  console.log(`\n${renderTable(report, options.verbose ?? false)}`);
  if (options.write)
    write(report, options.write === true ? fileURLToPath(new URL('../docs', import.meta.url)) : options.write);
});
