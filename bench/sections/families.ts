import type { ByContender, Contender, ContenderName } from '../lab/contender.js';
import { step } from '../lab/progress.js';
import { describeRoutes, Race, warmUp } from '../lab/race.js';
import { geometricMean } from '../lab/statistics.js';
import { atLeast, atMost, type Figure, type QueryFigure, type Score } from '../report/figure.js';
import { seededPick, type Dataset, type Family } from '../workloads/workload.js';
import type { Context, Section } from './section.js';

const ROUNDS = 3;
/** Further rounds where Tidbit comes close to its allowance, as three samples cannot tell 10% from noise. */
const CLOSE_ROUNDS = 6;
/** Only the proxy has a compiler to warm, and that takes a few thousand statements. */
const WARM_UP_MS = { tidbit: 3000, others: 300 };

/** Tidbit's time as a share of what it may take: 1.1 times the direct time on the same table, and 0.3 ms. */
function shareOfAllowance({ tidbit, postgres }: ByContender<number>): number {
  return tidbit! / (1.1 * postgres! + 0.3);
}

function geometricMeans(queries: Pick<QueryFigure, 'values'>[]): ByContender<number> {
  const names = Object.keys(queries[0].values) as ContenderName[];
  return Object.fromEntries(names.map((name) => [name, geometricMean(queries.map(({ values }) => values[name]!))]));
}

/** The sum of each page's statements. */
function pagesOf(queries: QueryFigure[]): Pick<QueryFigure, 'values'>[] {
  const pages = new Map<string, ByContender<number>>();
  for (const { name, values } of queries) {
    const [page] = name.split(':');
    const sums = pages.get(page) ?? {};
    for (const contender of Object.keys(values) as ContenderName[])
      sums[contender] = (sums[contender] ?? 0) + values[contender]!;
    pages.set(page, sums);
  }
  return [...pages.values()].map((values) => ({ values }));
}

function speedUps(values: ByContender<number>, targets: Family['targets']): Score[] {
  const scores: Score[] = [];
  if (values.btree) scores.push(atLeast(targets.btree, values.btree / values.tidbit!, '× B-trees'));
  if (values.duckdb && targets.duckdb) scores.push(atLeast(targets.duckdb, values.duckdb / values.tidbit!, '× DuckDB'));
  return scores;
}

async function raceFamily({ lab, pick, without }: Context, family: Family, dataset: Dataset): Promise<Race[]> {
  const site = await lab.site(dataset);
  const contenders: Contender[] = [];
  for (const name of ['postgres', 'btree', 'duckdb', 'tidbit'] as const) {
    if (!without.includes(name) && (name !== 'duckdb' || family.duckdb)) contenders.push(await site.contender(name));
  }
  const sameTable = contenders.filter(({ name }) => name === 'postgres' || name === 'tidbit');

  return step(`${family.name}: ${family.title}`, async (update) => {
    for (const contender of contenders) {
      await warmUp(contender, family.queries, pick, WARM_UP_MS[contender.name === 'tidbit' ? 'tidbit' : 'others']);
    }
    const races: Race[] = [];
    for (const query of family.queries) {
      update(`${races.length + 1} of ${family.queries.length}, ${query.name}`);
      const race = await new Race(query, pick, site.answers).run(contenders, ROUNDS);
      if (sameTable.length === 2 && shareOfAllowance(race.medians()) > 0.97) await race.run(sameTable, CLOSE_ROUNDS);
      races.push(race);
    }
    return races;
  });
}

export function familySection(family: Family, dataset: Dataset): Section {
  const { name, title, targets } = family;
  return {
    name: name.toLowerCase(),
    async run(context) {
      const races = await raceFamily(context, family, dataset);
      const queries = races.map((race) => ({
        name: race.query.name,
        sql: race.query.sql(seededPick(1)),
        values: race.medians(),
        samples: Object.fromEntries(Object.entries(race.samples).map(([name, { length }]) => [name, length])),
        route: describeRoutes(race.routes),
      }));
      const values = geometricMeans(queries);
      // Each query counts once, by the route that it mostly took.
      const route = describeRoutes(queries.map(({ route }) => route.split(' ')[0]));
      const scores = speedUps(values, targets);
      const figure: Figure = {
        work: `${name} ${title}`,
        family: { name, title },
        unit: 'ms',
        values,
        route,
        scores,
        queries,
      };
      if (!family.pages) return [figure];
      const whole = geometricMeans(pagesOf(queries));
      return [
        figure,
        { work: `${name}, all statements of a page`, unit: 'ms', values: whole, scores: speedUps(whole, targets) },
      ];
    },
  };
}

/** The targets that span several families, as far as those were run. */
export function acrossFamilies(figures: Figure[]): Figure[] {
  const across: Figure[] = [];
  const q2 = figures.filter(({ family, values }) => family?.name.startsWith('Q2') && values.duckdb);
  if (q2.length === 2) {
    const values = geometricMeans(q2.flatMap(({ queries }) => queries!));
    const scores = [atLeast(8, values.duckdb! / values.tidbit!, '× DuckDB')];
    across.push({ work: 'Q2A and Q2B together', unit: 'ms', values, scores });
  }

  const [worst] = figures
    .flatMap(({ family, queries = [] }) =>
      queries.map((query) => ({ ...query, name: `${family!.name} ${query.name}` })),
    )
    .filter(({ values }) => values.postgres)
    .sort((a, b) => shareOfAllowance(b.values) - shareOfAllowance(a.values));
  if (worst) {
    const scores = [atMost(1, shareOfAllowance(worst.values), '× (1.1 direct + 0.3 ms)')];
    across.push({ work: `Least gain: ${worst.name}`, unit: 'ms', values: worst.values, route: worst.route, scores });
  }
  return across;
}
