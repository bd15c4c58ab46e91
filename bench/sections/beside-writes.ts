import { step } from '../lab/progress.js';
import { describeRoutes, Race, warmUp } from '../lab/race.js';
import { geometricMean } from '../lab/statistics.js';
import { throughput } from '../lab/tools.js';
import { atLeast, atMost, type Figure } from '../report/figure.js';
import { setQueryTable } from '../workloads/set-query-table.js';
import { setQueryFamilies } from '../workloads/set-query.js';
import type { Section } from './section.js';

const WRITES_PER_SECOND = 1000;
/** Different statements for each query. The first is answered by the baseline as well. */
const VARIANTS = 20;

/**
 * Each write moves a row to a new ctid, which is all that Tidbit learns of any write, but keeps its values. So every
 * answer must stay what it was on the idle table.
 */
export const besideWrites: Section = {
  name: 'beside-writes',
  needs: 'pgbench',
  async run({ lab, rows, seconds, pick }) {
    const site = await lab.site(setQueryTable(rows));
    const [btree, tidbit] = [await site.contender('btree'), await site.contender('tidbit')];
    const families = setQueryFamilies(rows);
    const groups = ['Q2', 'Q4B'].map((name) => ({
      name,
      cases: families
        .flatMap((family) => (family.name.startsWith(name) ? family.queries : []))
        .map((query) => ({
          statements: Array.from({ length: VARIANTS }, () => query.sql(pick)),
          idle: new Race(query, pick, site.answers),
          busy: new Race(query, pick, site.answers),
        })),
    }));
    const cases = groups.flatMap((group) => group.cases);
    const runAll = async (state: 'idle' | 'busy', round: number): Promise<void> => {
      for (const each of cases) await each[state].runOnce(tidbit, each.statements[round % VARIANTS]);
    };

    const rate = await step('Queries beside writes', async (update) => {
      update('idle');
      for (const { idle, statements } of cases) await idle.runOnce(btree, statements[0]);
      await warmUp(
        tidbit,
        cases.map(({ idle }) => idle.query),
        pick,
        500,
      );
      for (let round = 0; round < VARIANTS; round++) await runAll('idle', round);

      update('writing');
      const scripts = [`\\set id random(1, ${rows})\nUPDATE bench SET k1k = k1k WHERE kseq = :id`];
      let writing = true;
      const load = { clients: 4, seconds: 4 * seconds, scripts, rate: WRITES_PER_SECOND };
      const writer = throughput(lab.postgres, site.url(), load).finally(() => (writing = false));
      const reader = async (): Promise<void> => {
        for (let round = 0; writing; round++) await runAll('busy', round);
      };
      const [rate] = await Promise.all([writer, reader()]);
      await (await site.direct()).query('VACUUM bench');
      await site.settle();
      return rate;
    });

    return groups.map(({ name, cases }): Figure => {
      const mean = (state: 'idle' | 'busy'): number =>
        geometricMean(cases.map((each) => each[state].medians().tidbit!));
      // A query that `auto` passes on the idle table, such as a lookup by key, has no acceleration to lose.
      const routes = cases.flatMap(({ idle, busy }) => (idle.routes.every(passed) ? [] : busy.routes));
      const accelerated = routes.length && (100 * routes.filter((route) => !passed(route)).length) / routes.length;
      return {
        work: `${name} beside ${Math.round(rate)} writes/s`,
        unit: 'ms',
        values: { tidbit: mean('busy') },
        route: describeRoutes(cases.flatMap(({ busy }) => busy.routes)),
        scores: [atMost(3, mean('busy') / mean('idle'), '× idle'), atLeast(99, accelerated, '% still accelerated')],
      };
    });
  },
};

function passed(route: string): boolean {
  return route.startsWith('pass');
}
