import { step } from '../lab/progress.js';
import { describeRoutes, Race } from '../lab/race.js';
import { throughput as measure } from '../lab/tools.js';
import { atLeast, type Figure } from '../report/figure.js';
import { setQueryTable } from '../workloads/set-query-table.js';
import { setQuery } from '../workloads/set-query.js';
import type { Section } from './section.js';

/** pgbench takes at most 128 scripts. */
const VARIANTS = 120;

export const throughput: Section = {
  name: 'throughput',
  needs: 'pgbench',
  async run({ lab, rows, seconds, pick }) {
    const site = await lab.site(setQueryTable(rows));
    const contenders = [await site.contender('btree'), await site.contender('tidbit')];
    const proxy = await site.proxy();
    return step('Throughput', async (update) => {
      const figures: Figure[] = [];
      for (const query of [setQuery(rows, 'Q2A', 'k100'), setQuery(rows, 'Q4B', 'conditions 1-5')]) {
        // pgbench discards what it gets, so answers and routes are checked on a connection of our own.
        const route = describeRoutes((await new Race(query, pick, site.answers).run(contenders, 1)).routes);
        for (const clients of [1, 8, 64]) {
          const work = `${query.name}, ${clients} ${clients === 1 ? 'client' : 'clients'}`;
          update(work);
          const scripts = Array.from({ length: VARIANTS }, () => query.sql(pick));
          // pgbench's clock starts before it connects, and every new backend has caches to fill.
          const load = { clients, seconds: seconds + Math.floor(clients / 16), scripts };
          const btree = await measure(lab.postgres, site.url('btree'), load);
          const tidbit = await measure(lab.postgres, proxy.url(), load);
          const scores = [atLeast(undefined, tidbit / btree, '× B-trees')];
          figures.push({ work, unit: '/s', values: { btree, tidbit }, route, scores });
        }
      }
      return figures;
    });
  },
};
