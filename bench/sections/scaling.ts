import { step } from '../lab/progress.js';
import { describeRoutes, Race, warmUp } from '../lab/race.js';
import { atMost, formatNumber, formatValue, type Figure, type Unit } from '../report/figure.js';
import { setQueryTable } from '../workloads/set-query-table.js';
import { setQuery } from '../workloads/set-query.js';
import type { Context, Section } from './section.js';

const FACTOR = 10;
/** Linear growth, and a tenth for noise. */
const MAX_GROWTH = 1.1 * FACTOR;

const QUERIES = [
  ['Q2B', 'k100'],
  ['Q4B', 'conditions 1-5'],
  ['Q5', 'k10, k25'],
];

interface Cost {
  name: string;
  unit: Unit;
  value: number;
  route?: string;
}

async function costsAt({ lab, pick }: Context, rows: number): Promise<Cost[]> {
  const site = await lab.site(setQueryTable(rows));
  // A fresh proxy, whatever other sections did with this table.
  await site.close();
  const [postgres, tidbit] = [await site.contender('postgres'), await site.contender('tidbit')];
  const costs: Cost[] = [];
  await step(`Queries on ${formatNumber(rows)} rows`, async () => {
    for (const [family, name] of QUERIES) {
      const query = setQuery(rows, family, name);
      await warmUp(tidbit, [query], pick, 500);
      const race = await new Race(query, pick, site.answers).run([postgres, tidbit], 1);
      await race.run([tidbit], 5);
      costs.push({ name: family, unit: 'ms', value: race.medians().tidbit!, route: describeRoutes(race.routes) });
    }
  });
  const { index, resident } = await site.memory();
  await site.close();
  return [
    ...costs,
    { name: 'Build', unit: 'ms', value: site.buildTimes.tidbit! },
    { name: 'Index size', unit: 'bytes', value: index },
    { name: 'Resident size', unit: 'bytes', value: resident },
  ];
}

export const scaling: Section = {
  name: 'scaling',
  async run(context) {
    const { fewRows } = context;
    const small = await costsAt(context, fewRows);
    const large = await costsAt(context, FACTOR * fewRows);
    return large.map(({ name, unit, value, route }, index): Figure => {
      const before = small[index].value;
      return {
        work: `${name}, ${formatNumber(FACTOR * fewRows)} rows`,
        unit,
        values: { tidbit: value },
        route,
        scores: [atMost(MAX_GROWTH, value / before, `× ${formatValue(before, unit)} at a tenth`)],
      };
    });
  },
};
