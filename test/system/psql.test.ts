import { expect, test } from 'vitest';
import { useShop, type Routes } from '../clients/shop.js';
import { until } from '../support/until.js';
import { run, Tool } from './tool.js';

const shop = useShop();

const FIND = "SELECT * FROM orders WHERE status = 'paid' AND quantity = 3 ORDER BY note, id";
const COUNT = "SELECT count(*) FROM orders WHERE status = 'paid' AND quantity = 3";

const psql = (url: string, script: string) => run('psql', ['--no-psqlrc', url], script);

/** Asserts that psql prints the same for a script on both ports, errors included. */
async function same(routes: Routes, script: string) {
  const answer = await psql(shop.direct.url, script);
  expect(await shop.watch(() => psql(shop.proxy.url, script))).toEqual({ answer, routes });
  return answer;
}

test('tables, variables, \\gset, \\gdesc and \\crosstabview', async () => {
  const { stdout, stderr } = await same(
    { rows: 1, aggregate: 3 },
    String.raw`
      \set who 'o''hara1%'
      SELECT max(total) AS most FROM orders WHERE email LIKE :'who' \gset
      SELECT * FROM orders WHERE total >= :most AND gift ORDER BY note, id;
      ${COUNT} \gdesc
      ${COUNT} \g (format=csv)
      \echo :ROW_COUNT :SQLSTATE
      SELECT status, channel, count(*) FROM orders WHERE gift GROUP BY 1, 2 ORDER BY 1, 2 \crosstabview`,
  );
  expect(stderr).toBe('');
  expect(stdout).toMatch(/status +\| +web +\| +phone +\| +store/);
});

test('\\d and its kin, whose queries quote the names of indexed tables', async () => {
  const { stdout, stderr } = await same({}, ['\\d orders', '\\d+ customers', '\\dt', '\\di', '\\dp orders'].join('\n'));
  expect(stderr).toBe('');
  expect(stdout).toContain('orders_pkey');
});

test('\\copy both ways', async () => {
  const { stdout } = await same(
    { rows: 1 },
    String.raw`BEGIN;
\copy orders (id, status, quantity) FROM STDIN DELIMITER ','
20001,paid,3
\.
\copy (${FIND}) TO STDOUT CSV HEADER
\copy customers TO STDOUT
ROLLBACK;`,
  );
  expect(stdout).toContain('20001,,paid,,3');
});

test('FETCH_COUNT, which reads through a cursor', async () => {
  const { stdout } = await same({ rows: 1, aggregate: 1 }, `\\set FETCH_COUNT 20\n${FIND};\n${COUNT};`);
  expect(stdout).toContain('(144 rows)');
});

test('an error points at the statement as it was typed, and ON_ERROR_ROLLBACK goes on', async () => {
  const { stdout, stderr } = await same(
    { 'invalid-statement': 1, aggregate: 1 },
    `\\set ON_ERROR_ROLLBACK on\nBEGIN;\n${FIND}, colour;\n${COUNT};\nCOMMIT;`,
  );
  expect(stderr).toMatch(/"colour" does not exist\nLINE 1: .*\n +\^/);
  expect(stdout).toMatch(/144[^]*COMMIT/);
});

test("Tidbit's own statements", async () => {
  const { stdout, stderr } = await psql(
    shop.proxy.url,
    `\\pset format unaligned
     CREATE INDEX countries ON customers USING tidbit (country);
     SET tidbit.mode = require;
     SELECT count(*) FROM customers WHERE country = 'NO';
     SHOW tidbit.last;
     EXPLAIN (TIDBIT) SELECT name FROM customers WHERE country = 'NO';
     DROP INDEX countries;`,
  );
  expect(stderr).toBe('');
  expect(stdout).toMatch(/CREATE INDEX\nSET\ncount\n20\n[^]*\naggregate\|boolean\|[^]*QEQ\(country[^]*DROP INDEX\n$/);
});

test('Ctrl-C cancels an accelerated statement', async () => {
  const sleeper = new Tool('psql', ['--no-psqlrc', shop.proxy.url, '-c', FIND.replace('*', 'pg_sleep(60)')]);
  const asleep = "SELECT query FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()";
  const { query } = await until(async () => (await shop.observer.query(asleep)).rows[0]);
  expect(query).toContain('ctid');

  sleeper.child.kill('SIGINT');
  const { code, stderr } = await sleeper.ended;
  expect(stderr).toContain('canceling statement due to user request');
  expect(code).toBe(1);
  expect((await shop.observer.query(asleep)).rows).toEqual([]);
});
