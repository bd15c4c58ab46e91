/** Runs writes and varied queries through a proxy for a long time, and fails unless its memory stays flat. */
import { setTimeout as sleep } from 'node:timers/promises';
import { InvalidArgumentError, program } from 'commander';
import type pg from 'pg';
import { formatTable } from '../src/cli/table.js';
import { connect, queryOnce } from '../test/support/client.js';
import { startPostgres } from '../test/support/postgres.js';
import { startProxy, type Proxy } from '../test/support/proxy.js';
import { until } from '../test/support/until.js';

const ROWS = 200_000;
const READINGS = 30;
const MB = 2 ** 20;
/** How much each figure may grow from the middle third of the run to the last: this many megabytes, and 5%. */
const SLACK = { rss: 16, heap: 2, buffers: 4, index: 1 };
const SHARE = 0.05;

type Reading = Record<keyof typeof SLACK, number>;
const FIGURES = Object.keys(SLACK) as (keyof Reading)[];

/** Preloaded into the proxy, so that the heap is read just after a collection. */
const PROBE = `
  import { isMainThread } from 'node:worker_threads';
  if (isMainThread) process.on('SIGUSR2', () => {
    gc();
    const { rss, heapUsed: heap, arrayBuffers: buffers } = process.memoryUsage();
    console.log(JSON.stringify({ msg: 'memory', rss, heap, buffers }));
  });`;

const below = (limit: number): number => Math.floor(Math.random() * limit);
const oneOf = <T>(...choices: T[]): T => choices[below(choices.length)];

/** The aliases and the lengths of lists make ever new shapes, so that every cache has to evict. */
function query(): pg.QueryConfig {
  const list = Array.from({ length: 1 + below(30) }, () => below(1000)).join();
  const more = oneOf('true', `k <> ${below(10)}`, `word LIKE 'w${below(500)}%'`, `tags && '{${below(20)}}'`);
  const alias = `a${oneOf(0, below(1e6))}`;
  const text = oneOf(
    `SELECT id AS ${alias} FROM t WHERE v = $1 AND ${more}`,
    `SELECT count(*) AS ${alias} FROM t WHERE (v IN (${list}) OR v = $1) AND ${more}`,
    `SELECT k, count(*), sum(v) AS ${alias} FROM t WHERE v > $1 AND ${more} GROUP BY k`,
    `SELECT word, max(id) AS ${alias} FROM t WHERE v < $1 GROUP BY word ORDER BY 2 LIMIT 5`,
    `SELECT * FROM t ${alias} WHERE v > $1 AND ${more} ORDER BY v, id LIMIT 20`,
    `SELECT count(*) FROM t x JOIN t ${alias} ON ${alias}.id = x.id WHERE x.v = $1 AND ${alias}.v IN (${list})`,
    `SELECT $1::int AS ${alias}`,
  );
  const value = below(1000);
  return oneOf<pg.QueryConfig>(
    { text: text.replace('$1', String(value)) },
    { text, values: [value] },
    { text, values: [value], name: `s${below(1e15)}` },
    { text: 'SELECT count(*) FROM t WHERE v = $1', values: [value], name: 'reused' },
  );
}

/** The table keeps its size and its numbers of distinct values. */
function write(): string {
  const some = `id BETWEEN ${below(ROWS / 10) * 10} AND ${ROWS} ORDER BY id LIMIT 10`;
  return oneOf(
    `UPDATE t SET v = (v + ${below(1000)}) % 1000 WHERE id IN (SELECT id FROM t WHERE ${some})`,
    `WITH gone AS (DELETE FROM t WHERE id IN (SELECT id FROM t WHERE ${some}) RETURNING *) INSERT INTO t TABLE gone`,
  );
}

/** One connection's life. Some end in the middle of a transaction, and without a goodbye. */
async function visit(proxy: Proxy, running: () => boolean): Promise<void> {
  const client = await connect(proxy.url(), { options: `-c tidbit.mode=${oneOf('auto', 'force')}` });
  const begin = oneOf('', '', 'BEGIN', 'BEGIN ISOLATION LEVEL REPEATABLE READ');
  if (begin) await client.query(begin);
  for (let left = 1 + below(100); left > 0 && running(); left--) await client.query(query());
  if (below(4) === 0) client.connection.stream.destroy();
  else await client.end();
}

async function read(proxy: Proxy): Promise<Reading> {
  proxy.logs.length = 0;
  process.kill(proxy.pid, 'SIGUSR2');
  const memory = await until(() => proxy.logs.find(({ msg }) => msg === 'memory'));
  const status = await fetch(`http://127.0.0.1:${proxy.httpPort}/status.json`);
  return { ...(memory as Reading), index: ((await status.json()) as { memory: { used: number } }).memory.used };
}

async function soak(proxy: Proxy, minutes: number): Promise<Reading[]> {
  const readings: Reading[] = [];
  const running = (): boolean => readings.length < READINGS;
  const repeat = async (step: () => Promise<unknown>): Promise<void> => {
    while (running()) await step();
  };
  const writer = await connect(proxy.url());
  await Promise.all([
    repeat(() => writer.query(write()).then(() => sleep(5))),
    ...Array.from({ length: 3 }, () => repeat(() => visit(proxy, running))),
    repeat(async () => {
      await sleep((minutes * 60_000) / READINGS);
      const reading = await read(proxy);
      readings.push(reading);
      const figures = FIGURES.map((figure) => `${figure} ${(reading[figure] / MB).toFixed(1)} MB`);
      console.log(`${readings.length}/${READINGS}: ${figures.join(', ')}`);
    }),
  ]);
  await writer.end();
  return readings;
}

/** The first third is left to warming up. */
function isFlat(readings: Reading[]): boolean {
  const third = READINGS / 3;
  const verdicts = FIGURES.map((figure) => {
    const [middle, last] = [third, 2 * third].map((start) => {
      const values = readings.slice(start, start + third).map((reading) => reading[figure] / MB);
      return values.sort((a, b) => a - b)[third >> 1];
    });
    return { figure, middle, last, flat: last <= middle * (1 + SHARE) + SLACK[figure] };
  });
  const rows = verdicts.map(({ figure, middle, last, flat }) => [
    figure,
    ...[middle, last].map((megabytes) => megabytes.toFixed(1)),
    flat ? 'flat' : 'GROWS',
  ]);
  console.log(
    `\n${formatTable(['median, MB', 'middle third', 'last third', ''], rows, ['middle third', 'last third'])}`,
  );
  return verdicts.every(({ flat }) => flat);
}

/** Flat memory would prove nothing if the index had stood idle or gone wrong. */
async function didWork(proxy: Proxy): Promise<boolean> {
  const ask = async (sql: string) => (await queryOnce(proxy.url(), sql)).rows as Record<string, string>[];
  const stats = await ask('SHOW tidbit.stats');
  const count = (route: string): number => stats.reduce((sum, row) => sum + (row.route === route ? +row.count : 0), 0);
  const [{ statement }] = await ask('SHOW tidbit.verify');
  const [{ differing }] = await ask(statement);
  console.log(`\nStatements: ${['rows', 'aggregate', 'pass'].map((route) => `${count(route)} ${route}`).join(', ')}`);
  console.log(`Rows that differ between the index and the table: ${differing}`);
  return count('rows') > 0 && count('aggregate') > 0 && differing === '0';
}

function parseMinutes(text: string): number {
  if (Number(text) > 0 && Number(text) <= 10_000) return Number(text);
  throw new InvalidArgumentError('Expected a positive number.');
}

const { minutes } = program
  .name('npm run bench:soak --')
  .option('--minutes <number>', 'how long to run', parseMinutes, 10)
  .parse()
  .opts<{ minutes: number }>();

const postgres = await startPostgres({ settings: { autovacuum_naptime: '5s' } });
let proxy: Proxy | undefined;
try {
  await queryOnce(
    postgres.url(),
    `CREATE TABLE t AS SELECT i AS id, i % 10 AS k, i % 1000 AS v, 'w' || i % 499 AS word, ARRAY[i % 20, i % 7] AS tags
    FROM generate_series(1, ${ROWS}) i; ALTER TABLE t ADD PRIMARY KEY (id); ANALYZE t`,
  );
  proxy = await startProxy({
    upstream: postgres.url(),
    args: ['--http', '127.0.0.1:0', '--verify-fraction', '0.002'],
    nodeArgs: ['--expose-gc', '--import', `data:text/javascript,${encodeURIComponent(PROBE)}`],
  });
  await queryOnce(proxy.url(), 'CREATE INDEX ON t USING tidbit (id, k, v, word, tags)');
  const checks = [isFlat(await soak(proxy, minutes)), await didWork(proxy)];
  if (checks.includes(false)) process.exitCode = 1;
} finally {
  await proxy?.kill();
  await postgres.destroy();
}
