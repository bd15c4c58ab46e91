import type pg from 'pg';
import { beforeAll, expect, test } from 'vitest';
import type { Database } from '../support/database.js';
import { until } from '../support/until.js';
import { BOTH_ROUTES, createIndex, createTable, indexesOf, Pair, Site, valueOf } from './site.js';

const site = new Site();
let database: Database;
let direct: pg.Client;
let first: Awaited<ReturnType<typeof join>>, second: typeof first;

async function join(...args: string[]) {
  const proxy = await site.proxy({ upstream: database.url(), args });
  return Object.assign(new Pair(await site.client(proxy.url()), direct), { proxy });
}

beforeAll(async () => {
  database = await site.database();
  direct = await site.client(database.url());
  await direct.query(['t', 'u', 'v'].map((name) => createTable(name)).join(';'));
  [first, second] = await Promise.all([join(), join('--tables', 't,public.u')]);
  await first.proxied.query(createIndex('t'));
});

const count = async (from: string) => Number(await valueOf(direct, `SELECT count(*) FROM ${from}`));

test('an index that is created, renamed or dropped through one proxy appears in all', async () => {
  const names = async ({ proxied }: Pair) => (await indexesOf(proxied)).map(({ name }) => name);
  await first.proxied.query(createIndex('u'));
  await second.accelerates('u');
  expect(await names(second)).toEqual(['t_bits', 'u_bits']);

  await second.proxied.query('ALTER INDEX u_bits RENAME TO renamed');
  expect(await names(first)).toEqual(['renamed', 't_bits']);
  await first.accelerates('u');

  await first.proxied.query('DROP INDEX renamed');
  await direct.query('UPDATE u SET a = 3 WHERE id < 100');
  // The trigger is gone, so the other proxy has to pass even before it has heard.
  for (const route of await second.routes('u')) expect(BOTH_ROUTES).not.toContain(route);
  expect(await names(second)).toEqual(['t_bits']);
});

test('the proxies share one trigger and one set of marks', async () => {
  await second.accelerates('t');
  await direct.query('BEGIN; UPDATE t SET a = 3 WHERE id <= 20');
  expect(await count('tidbit.mark WHERE xid = pg_current_xact_id()')).toBe(20);
  await direct.query('COMMIT');
  for (const pair of [first, second]) expect(await pair.routes('t')).toEqual(BOTH_ROUTES);
});

test('a proxy holds only its `tables`, though it can define an index for the others', async () => {
  await second.proxied.query(createIndex('v'));
  await first.accelerates('v');
  expect(await second.routes('v')).toEqual(['not-ready', 'not-ready']);
  expect((await indexesOf(second.proxied))[1]).toMatchObject({
    name: 'v_bits',
    bytes: '0',
    detail: expect.stringContaining('does not hold'),
  });
  await first.proxied.query('DROP INDEX v_bits');
});

/** With the second proxy silent: its marks are kept until its heartbeat runs out, and no longer. */
async function outliveSecond(): Promise<void> {
  const xid = await valueOf(direct, 'UPDATE t SET a = (a + 1) % 10 WHERE id % 9 = 0 RETURNING pg_current_xact_id()');
  expect(await first.routes('t')).toEqual(BOTH_ROUTES);
  await direct.query('SELECT tidbit.prune_marks(10000)');
  expect(await count(`tidbit.mark WHERE xid = '${xid}'`)).toBe(222);

  // Half a minute passes, for the proxy that has not taken in the write.
  const living = `SELECT proxy FROM tidbit.generation WHERE horizon > '${xid}' AND '${xid}' <> ALL (running)`;
  await until(() => count(`(${living}) l`));
  await direct.query(`UPDATE tidbit.proxy SET expires = expires - interval '30 s' WHERE id NOT IN (${living})`);
  await until(async () => (await count('tidbit.mark')) === 0);
  expect(await count('tidbit.proxy')).toBe(1);
  await direct.query('VACUUM t');
  await direct.query('UPDATE t SET a = 3 WHERE id % 50 = 0');
  expect(await first.routes('t')).toEqual(BOTH_ROUTES);
}

test('a stopped proxy does not block pruning for good, and is right when it wakes', async () => {
  await second.accelerates('t');
  await until(async () => (await count('tidbit.mark')) === 0);
  process.kill(second.proxy.pid, 'SIGSTOP');
  // Sent while it sleeps, so that it meets the query with an index whose marks are gone.
  let answer;
  try {
    await outliveSecond();
    answer = second.proxied.query('SELECT count(*) FROM t WHERE a = 3');
  } finally {
    process.kill(second.proxy.pid, 'SIGCONT');
  }
  expect(Number((await answer).rows[0].count)).toBe(await count('t WHERE a = 3'));
  await second.accelerates('t');
});

test('a killed proxy does not block pruning for good', async () => {
  await second.accelerates('t');
  await second.proxy.kill();
  await outliveSecond();
});
