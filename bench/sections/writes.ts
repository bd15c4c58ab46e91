import { step } from '../lab/progress.js';
import { Race } from '../lab/race.js';
import type { Schema } from '../lab/site.js';
import { timed } from '../lab/statistics.js';
import { throughput } from '../lab/tools.js';
import { atLeast, formatNumber } from '../report/figure.js';
import { COLUMNS, setQueryTable } from '../workloads/set-query-table.js';
import { interleave, type Section } from './section.js';

/** What the trigger and the running proxy cost writers, beside what B-trees cost them. */
export const writes: Section = {
  name: 'writes',
  needs: 'pgbench',
  async run({ lab, fewRows, seconds, pick }) {
    const site = await lab.site(setQueryTable(fewRows), { database: 'writes', scratch: true });
    for (const schema of ['untouched', 'btree'] as const) await site.direct(schema);
    const proxy = await site.proxy();
    // The index catches up before the next contender starts, so that none pays for another's writes.
    const settled = (measure: () => Promise<number>) => () => measure().finally(() => site.settle());

    const scripts = [
      `\\set id random(1, ${fewRows})\n\\set k random(1, 1000)\nUPDATE bench SET k1k = :k WHERE kseq = :id`,
    ];
    const updating = (url: string) => settled(() => throughput(lab.postgres, url, { clients: 8, seconds, scripts }));
    const { proxied, ...updates } = await step('Single-row updates', (update) =>
      interleave(
        {
          postgres: updating(site.url('untouched')),
          btree: updating(site.url('btree')),
          tidbit: updating(site.url()),
          proxied: updating(proxy.url()),
        },
        update,
      ),
    );

    const batch = Math.ceil(fewRows / 10);
    const insert = `INSERT INTO bench SELECT kseq + (SELECT max(kseq) FROM bench), ${COLUMNS.slice(1).join(', ')}
                    FROM bench WHERE kseq <= ${batch}`;
    const inserting = (schema: Schema) =>
      settled(async () => {
        const client = await site.direct(schema);
        return timed(() => client.query(insert));
      });
    const inserts = await step('Bulk inserts', (update) =>
      interleave({ postgres: inserting('untouched'), btree: inserting('btree'), tidbit: inserting('public') }, update),
    );

    const totals = { name: 'totals', sql: () => 'SELECT k2, count(*), sum(k1k) FROM bench GROUP BY k2' };
    await new Race(totals, pick, site.answers).run(
      [await site.contender('postgres'), await site.contender('tidbit')],
      1,
    );
    await site.close();

    return [
      {
        work: 'Single-row updates, direct',
        unit: '/s',
        values: updates,
        scores: [atLeast(1.3, updates.tidbit! / updates.btree!, '× B-trees')],
      },
      {
        work: 'The same through the proxy',
        unit: '/s',
        values: { tidbit: proxied },
        scores: [atLeast(undefined, proxied! / updates.btree!, '× B-trees')],
      },
      {
        work: `Insert of ${formatNumber(batch)} rows`,
        unit: 'ms',
        values: inserts,
        scores: [atLeast(undefined, inserts.btree! / inserts.tidbit!, '× B-trees')],
      },
    ];
  },
};
