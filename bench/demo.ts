import { program } from 'commander';
import { parseRows, withLab } from './lab/lab.js';
import { describeRoutes, Race, warmUp } from './lab/race.js';
import type { Site } from './lab/site.js';
import { formatNumber, formatValue } from './report/figure.js';
import { ALL_FLIGHTS, flightsTable } from './workloads/flights.js';
import { seededPick } from './workloads/workload.js';

const BYTES_PER_ROW = 100;

const QUERIES = {
  'Late flights from the Bay Area to the East Coast in March': `
    SELECT * FROM flights
    WHERE origin IN ('SFO', 'OAK', 'SJC') AND destination IN ('JFK', 'EWR', 'BOS')
      AND date >= '2001-03-01' AND date < '2001-04-01' AND delay > 60`,
  'How many long flights arrived early': `
    SELECT count(*) FROM flights WHERE distance > 1500 AND delay < 0 AND origin <> 'LAX'`,
  'The airports with the most bad delays': `
    SELECT origin, count(*), avg(delay) FROM flights WHERE delay > 120
    GROUP BY origin ORDER BY count(*) DESC, origin LIMIT 10`,
  'The worst delays on short flights': `
    SELECT * FROM flights WHERE distance < 500 AND date >= '2001-02-01'
    ORDER BY delay DESC, id LIMIT 50`,
};

/** Throws if the two answers ever differ. */
async function showQueries(site: Site): Promise<void> {
  const [direct, proxied] = [await site.contender('postgres'), await site.contender('tidbit')];
  const pick = seededPick(1);
  console.log(`\nThe table has a primary key, and this index:\n\n    ${site.createIndex}\n`);
  for (const [name, text] of Object.entries(QUERIES)) {
    console.log(name + text);
    const query = { name, sql: () => text.trim() };
    await warmUp(proxied, [query], pick, 100);
    const race = await new Race(query, pick, site.answers).run([direct, proxied], 3);
    const { postgres, tidbit } = race.medians();
    console.log(
      `  Postgres ${formatValue(postgres!, 'ms')}, through Tidbit ${formatValue(tidbit!, 'ms')}: ` +
        `${formatNumber(postgres! / tidbit!)}× the speed, same answer, route ${describeRoutes(race.routes)}\n`,
    );
  }
}

const options = program
  .name('npm run demo --')
  .description('Loads real flights into a temporary Postgres, and queries them with and without Tidbit.')
  .option('--rows <count>', 'flights to load', parseRows, ALL_FLIGHTS)
  .option('--port <number>', "the proxy's port; 0 takes a free one", '0')
  .option('--exit', 'stop after the queries instead of staying up')
  .parse()
  .opts<{ rows: number; port: string; exit?: boolean }>();

const flights = flightsTable(options.rows);
const args = ['--listen', `127.0.0.1:${options.port}`, '--http', '127.0.0.1:0'];

console.log('US flights of 2001, from the Bureau of Transportation Statistics\n');
await withLab({ dataBytes: flights.rows * BYTES_PER_ROW, proxy: { args } }, async (lab, interrupted) => {
  const site = await lab.site(flights, { database: 'demo' });
  await showQueries(site);
  if (options.exit) return;

  const proxy = await site.proxy();
  const dashboard = proxy.httpPort ? `  Dashboard       http://127.0.0.1:${proxy.httpPort}/\n` : '';
  console.log(`Try your own queries. \\timing shows their times, and SHOW tidbit.last their routes.

  Through Tidbit  psql ${proxy.url()}
  Postgres alone  psql ${site.url()}
${dashboard}
Press Ctrl-C to stop and remove everything.`);
  const crashed = proxy.exited.then(() => {
    throw new Error(`the proxy stopped: ${proxy.logs.at(-1)?.msg}`);
  });
  await Promise.race([interrupted, crashed]);
});
