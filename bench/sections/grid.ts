import { createWriteStream } from 'node:fs';
import { pipeline } from 'node:stream/promises';
import type pg from 'pg';
import { stringify } from 'smol-toml';
import { coordinatorDdl } from '../../src/grid/coordinator-ddl.js';
import { parseGrid } from '../../src/grid/grid-file.js';
import { connect, queryOnce } from '../../test/support/client.js';
import { startPostgres, type Postgres } from '../../test/support/postgres.js';
import { postgresContender, type Contender } from '../lab/contender.js';
import { Lab, postgresSettings } from '../lab/lab.js';
import { step } from '../lab/progress.js';
import { describeRoutes, Race, warmUp } from '../lab/race.js';
import type { Site } from '../lab/site.js';
import { columnDefinitions } from '../lab/tables.js';
import { atLeast, formatNumber, type Figure } from '../report/figure.js';
import { COLUMNS, generateRows, setQueryTable } from '../workloads/set-query-table.js';
import { setQuery } from '../workloads/set-query.js';
import type { Dataset, Pick, Query } from '../workloads/workload.js';
import type { Context, Section } from './section.js';

/** Each value of the partition key has a node. */
const KEY = 'k2';
const NODES = [1, 2];
/** Both copies of a node's table, and the B-trees. */
const BYTES_PER_ROW = 600;
const ROUNDS = 5;

function queriesFor(rows: number): Query[] {
  const count = (pick: Pick): string =>
    `SELECT count(*) AS n FROM bench WHERE k25 = ${pick(1, 25)} AND NOT k100 = ${pick(1, 100)}`;
  return [
    { name: 'count, summed by node', sql: (pick) => `SELECT sum(n) FROM (${count(pick)} GROUP BY ${KEY}) nodes` },
    // postgres_fdw cannot send this one's aggregate to the nodes.
    { name: 'plain count', sql: count },
    setQuery(rows, 'Q4B', 'conditions 2-6'),
    setQuery(rows, 'Q5', 'k2, k100'),
  ];
}

/** The rows of the Set Query table that belong to one node. */
function shareOf(rows: number, value: number): Dataset {
  const key = COLUMNS.indexOf(KEY);
  function* lines(): Generator<string> {
    for (const row of generateRows(rows)) if (row[key] === value) yield `${row.join(',')}\n`;
  }
  return {
    ...setQueryTable(Math.ceil(rows / NODES.length)),
    writeCsv: (path) => pipeline(lines(), createWriteStream(path)),
  };
}

/** A new database, set up by the DDL of `tidbit grid`. */
async function coordinator(
  server: Postgres,
  name: string,
  nodes: { url: string; schema?: string }[],
): Promise<pg.Client> {
  const dataset = setQueryTable(0);
  const file = stringify({
    create: `CREATE TABLE bench (${columnDefinitions(dataset).join(', ')}) PARTITION BY LIST (${KEY})`,
    node: nodes.map((node, at) => ({ name: `node${at + 1}`, values: [NODES[at]], ...node })),
  });
  const ddl = coordinatorDdl(await parseGrid(file, 'the grid'));
  const database = `grid_${name}`;
  for (const command of ['DROP DATABASE IF EXISTS', 'CREATE DATABASE'])
    await queryOnce(server.url(), `${command} ${database}`);
  await queryOnce(server.url(database), ddl.replace(/:'password_\d+'/g, "''"));
  return connect(server.url(database));
}

/** The coordinator cannot ask for `tidbit.last` on its own connections, so the route is read from the nodes' counters. */
async function routeReader(sites: Site[]): Promise<() => Promise<string>> {
  const clients = await Promise.all(sites.map((site) => site.proxied()));
  const counts = new Map<string, string>();
  return async () => {
    const routes = new Set<string>();
    for (const [at, client] of clients.entries()) {
      const { rows } = await client.query<{ route: string; count: string }>('SHOW tidbit.stats');
      const moved = rows.filter(({ route, count }) => route !== 'pass' && counts.get(at + route) !== count);
      for (const { route, count } of moved) counts.set(at + route, count);
      routes.add(moved[0]?.route ?? 'pass');
    }
    return [...routes].sort().join(' and ');
  };
}

async function measure({ lab, pick }: Context, rows: number, sites: Site[], clients: pg.Client[]): Promise<Figure[]> {
  for (const site of sites) await site.direct('btree');
  const proxies = [];
  for (const site of sites) proxies.push(await site.proxy());
  const nodes = {
    postgres: sites.map((site) => ({ url: site.url() })),
    btree: sites.map((site) => ({ url: site.url(), schema: 'btree' })),
    tidbit: proxies.map((proxy) => ({ url: proxy.url() })),
  };
  const route = await routeReader(sites);

  return step('A grid of two nodes', async (update) => {
    const contenders: Contender[] = [];
    for (const name of ['postgres', 'btree', 'tidbit'] as const) {
      clients.unshift(await coordinator(lab.postgres, name, nodes[name]));
      contenders.push({ ...postgresContender(name, clients[0]), ...(name === 'tidbit' && { route }) });
    }
    const figures: Figure[] = [];
    for (const query of queriesFor(rows)) {
      update(query.name);
      for (const contender of contenders) await warmUp(contender, [query], pick, 300);
      await route();
      const race = await new Race(query, pick, lab.answers).run(contenders, ROUNDS);
      const values = race.medians();
      figures.push({
        work: `Grid of ${formatNumber(rows)} rows, ${query.name}`,
        unit: 'ms',
        values,
        route: describeRoutes(race.routes),
        scores: [atLeast(undefined, values.btree! / values.tidbit!, '× B-trees')],
      });
    }
    return figures;
  });
}

/** Two more servers, each with a proxy of its own. The lab's server coordinates them, with and without the proxies. */
export const grid: Section = {
  name: 'grid',
  async run(context) {
    const rows = NODES.length * context.fewRows;
    const dataBytes = context.fewRows * BYTES_PER_ROW;
    const labs: Lab[] = [];
    const clients: pg.Client[] = [];
    try {
      const sites: Site[] = [];
      for (const value of NODES) {
        labs.unshift(new Lab(await startPostgres({ settings: postgresSettings(dataBytes) }), { dataBytes }));
        sites.push(await labs[0].site(shareOf(rows, value)));
      }
      return await measure(context, rows, sites, clients);
    } finally {
      await Promise.all(clients.map((client) => client.end()));
      await Promise.all(labs.map((lab) => lab.close()));
    }
  },
};
