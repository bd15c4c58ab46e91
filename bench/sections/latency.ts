import { setTimeout as sleep } from 'node:timers/promises';
import { postgresContender, tidbitContender, type Contender } from '../lab/contender.js';
import { step } from '../lab/progress.js';
import { describeRoutes, warmUp } from '../lab/race.js';
import { percentile } from '../lab/statistics.js';
import { atMost, type Figure } from '../report/figure.js';
import { setQueryTable } from '../workloads/set-query-table.js';
import type { Pick, Query } from '../workloads/workload.js';
import type { Section } from './section.js';

const INTERVAL_MS = 4;

/** Heavy for the engine, but with few rows, so that reading them does not delay the client of the lookups. */
const HEAVY = `SELECT k10k, count(*), sum(k500k) FROM bench WHERE k100 > 10 GROUP BY k10k ORDER BY 3 DESC, 1 LIMIT 10`;

/**
 * The 99th percentile of lookups that are due at a steady rate until `other` settles. One that has to wait for its
 * predecessor counts from when it was due: otherwise a long stall would be a single slow sample.
 */
async function p99Beside(other: Promise<unknown>, contender: Contender, lookup: Query, pick: Pick): Promise<number> {
  let done = false;
  const finish = (): boolean => (done = true);
  other.then(finish, finish);
  const samples: number[] = [];
  for (let due = performance.now(); !done || samples.length === 0; due += INTERVAL_MS) {
    if (due > performance.now()) {
      await sleep(due - performance.now());
      due = performance.now();
    }
    await contender.run(lookup.sql(pick));
    samples.push(performance.now() - due);
  }
  await other;
  return percentile(samples, 0.99);
}

/** What one client's heavy work costs another client of the same proxy. */
export const latency: Section = {
  name: 'latency',
  async run({ lab, rows, seconds, pick }) {
    const site = await lab.site(setQueryTable(rows));
    const [postgres, tidbit] = [await site.contender('postgres'), await site.contender('tidbit')];
    const client = await site.connect((await site.proxy()).url());
    await client.query('SET tidbit.mode = force');
    const neighbour = tidbitContender(client);
    const lookup: Query = { name: 'lookup', sql: (pick) => `SELECT * FROM bench WHERE kseq = ${pick(1, rows)}` };
    const duration = 2000 * seconds;
    const heavyRoutes: string[] = [];

    const runHeavy = async (contender: Contender): Promise<void> => {
      for (const end = performance.now() + duration; performance.now() < end;) {
        site.answers.check(contender.name, HEAVY, await contender.run(HEAVY));
        if (contender.route) heavyRoutes.push(await contender.route());
      }
    };
    const figure = async (work: string, direct: number | undefined, proxied: number): Promise<Figure> => ({
      work: `Lookup p99, ${work}`,
      unit: 'ms',
      values: { ...(direct && { postgres: direct }), tidbit: proxied },
      route: await tidbit.route!(),
      scores: [atMost(10, proxied, ' ms')],
    });

    return step('Point lookups beside heavy work', async (update) => {
      const p99 = (contender: Contender, other: Promise<unknown>) => p99Beside(other, contender, lookup, pick);
      for (const contender of [postgres, tidbit]) await warmUp(contender, [lookup], pick, 300);
      update('idle');
      const idle = await figure('idle', await p99(postgres, sleep(duration)), await p99(tidbit, sleep(duration)));

      update('heavy query');
      const directNeighbour = postgresContender('postgres', await site.connect(site.url()));
      const heavy = await figure(
        'heavy query',
        await p99(postgres, runHeavy(directNeighbour)),
        await p99(tidbit, runHeavy(neighbour)),
      );
      heavy.route += `, beside ${describeRoutes(heavyRoutes)}`;

      update('rebuild');
      const rebuild = await figure(
        'rebuild',
        undefined,
        await p99(tidbit, client.query(`REINDEX INDEX ${site.indexName}`)),
      );
      await site.settle();
      return [idle, heavy, rebuild];
    });
  },
};
