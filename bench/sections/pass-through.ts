import { step } from '../lab/progress.js';
import { findTool, pgbench, startPgBouncer, throughput } from '../lab/tools.js';
import { atLeast } from '../report/figure.js';
import { setQueryTable } from '../workloads/set-query-table.js';
import { interleave, type Section } from './section.js';

const ACCOUNTS_PER_SCALE = 100_000;

/** pgbench's tables share a database with an indexed table, so the proxy has to look at each statement. */
export const passThrough: Section = {
  name: 'pass-through',
  needs: 'pgbench',
  async run({ lab: { postgres }, lab, fewRows, seconds, skipped }) {
    const site = await lab.site(setQueryTable(fewRows));
    const proxy = await site.proxy();
    const bouncer = findTool('pgbouncer') ? await startPgBouncer(postgres, site.database) : undefined;
    if (!bouncer) skipped.push('the comparison with PgBouncer: pgbouncer is not installed');

    const values = await step('Pass-through', async (update) => {
      await pgbench(['--initialize', '--quiet', `--scale=${Math.ceil(fewRows / ACCOUNTS_PER_SCALE)}`, site.url()]);
      const through = (url: string) => () => throughput(postgres, url, { clients: 8, seconds });
      await through(proxy.url())();
      return interleave(
        {
          postgres: through(site.url()),
          ...(bouncer && { pgbouncer: through(bouncer.url) }),
          tidbit: through(proxy.url()),
        },
        update,
      );
    }).finally(() => bouncer?.stop());

    const scores = values.pgbouncer ? [atLeast(0.75, values.tidbit! / values.pgbouncer, '× PgBouncer')] : [];
    return [{ work: 'Pass-through, pgbench -S -c8', unit: '/s', values, scores }];
  },
};
