import { expect, test } from 'vitest';
import { useShop } from '../clients/shop.js';
import { queryOnce } from '../support/client.js';
import { run } from './tool.js';

const shop = useShop();

const MODES = ['simple', 'extended', 'prepared'];
const [CLIENTS, EACH] = [3, 10];
const TRANSACTIONS = CLIENTS * EACH;

/** Runs a script, or else the built-in one, and returns the routes taken. pgbench fails if a statement does. */
async function pgbench(mode: string, script?: string) {
  const args = [
    '-n',
    '-M',
    mode,
    '-c',
    `${CLIENTS}`,
    '-t',
    `${EACH}`,
    '--random-seed',
    '1',
    ...(script ? ['-f', '-'] : []),
  ];
  const { answer, routes } = await shop.watch(() => run('pgbench', [...args, shop.proxy.url], script));
  expect(answer.stdout).toContain(`actually processed: ${TRANSACTIONS}/${TRANSACTIONS}`);
  return routes;
}

// A statement without an index call is Postgres's own, so it is the oracle: a wrong answer divides by zero.
const CHECKED_READS = String.raw`
  \set n random(1, 20)
  BEGIN ISOLATION LEVEL REPEATABLE READ;
  SELECT count(*) AS counted FROM orders WHERE quantity = :n AND gift \gset
  SELECT sum(length(note)) AS fetched FROM orders WHERE quantity = :n AND gift \gset
  SELECT count(*) AS rows, sum(length(note)) AS letters FROM orders WHERE quantity = :n AND gift OR note IS NULL \gset
  COMMIT;
  \set check 1 / CASE WHEN :counted = :rows AND :fetched = :letters THEN 1 ELSE 0 END`;

const WRITE = String.raw`
  \set id random(1, 10000)
  UPDATE orders SET gift = NOT gift WHERE id = :id;`;

test.each(MODES)('-M %s: reads agree with Postgres while other clients write', async (mode) => {
  expect(await pgbench(mode, WRITE + CHECKED_READS)).toEqual({
    aggregate: TRANSACTIONS,
    rows: TRANSACTIONS,
    'no-index-call': TRANSACTIONS,
  });
});

// In a pipeline pgbench cannot keep results, so each statement checks itself: every quantity has 500 orders.
test.each(['extended', 'prepared'])('-M %s: pipelines, with a transaction block and without', async (mode) => {
  const reads = `
      SELECT 1 / (count(*) = 500)::int FROM orders WHERE quantity = :n;
      SELECT 1 / (count(note) = 500)::int FROM orders WHERE quantity = :n;`;
  const script = String.raw`
      \set n random(1, 20)
      \startpipeline
      ${reads}
      \endpipeline
      \startpipeline
      BEGIN;
      ${WRITE}
      ${reads}
      COMMIT;
      \endpipeline`;
  expect(await pgbench(mode, script)).toEqual({ aggregate: 2 * TRANSACTIONS, rows: 2 * TRANSACTIONS });
});

test('pgbench -i, and the built-in script on an indexed table', async () => {
  await run('pgbench', ['--initialize', '--quiet', shop.proxy.url]);
  await shop.observer.query('CREATE INDEX ON pgbench_accounts USING tidbit (aid, abalance)');
  for (const mode of MODES) expect(await pgbench(mode)).toEqual({ rows: TRANSACTIONS });

  const balance = 'SELECT sum(abalance) FROM pgbench_accounts WHERE abalance <> 0';
  const { answer, routes } = await shop.watch(() => shop.observer.query(balance));
  expect(routes).toEqual({ aggregate: 1 });
  expect(answer.rows).toEqual((await queryOnce(shop.direct.url, 'SELECT sum(delta) FROM pgbench_history')).rows);
});
