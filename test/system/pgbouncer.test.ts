import type pg from 'pg';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { useShop } from '../clients/shop.js';
import { connect, lastStatement, outcome, type Outcome } from '../support/client.js';
import { startProxy } from '../support/proxy.js';
import { until } from '../support/until.js';
import { startPgBouncer, type PgBouncer } from './pgbouncer.js';
import { run, Tool } from './tool.js';

const shop = useShop();

const FIND = 'SELECT * FROM orders WHERE status = $1 AND quantity = $2 ORDER BY note, id';
const COUNT = 'SELECT count(*) FROM orders WHERE status = $1 AND quantity = $2';

describe('behind PgBouncer, which is the supported order', () => {
  let bouncer: PgBouncer;
  let direct: pg.Client;
  beforeAll(async () => {
    bouncer = await startPgBouncer(shop.proxy, 2);
    direct = await shop.database.connect();
  });
  afterAll(() => bouncer?.stop());

  async function pooled() {
    const client = await connect(bouncer.url);
    onTestFinished(() => client.end());
    return client;
  }

  test('eight clients share two connections, and each reads its own writes alone', async () => {
    const work = async (client: pg.Client, n: number) => {
      const read = (text: string) => outcome(client, { text, values: ['paid', n] });
      const before = await read(FIND);
      await client.query('BEGIN');
      await client.query("INSERT INTO orders (id, status, quantity) VALUES ($1, 'paid', 1), (-$1, 'paid', 2)", [
        20000 + n,
      ]);
      const during = await outcome(client, { text: COUNT, values: ['paid', 1] });
      await client.query('ROLLBACK');
      return [before, during, await read(COUNT)];
    };
    const answer = [];
    for (let n = 0; n < 8; n++) answer.push(await work(direct, n));
    const clients = await Promise.all(answer.map(pooled));
    expect(await shop.watch(() => Promise.all(clients.map(work)))).toEqual({
      answer,
      routes: { rows: 8, aggregate: 16 },
    });
  });

  test('literals follow the time zone of whichever client has the connection', async () => {
    const sql = "SELECT count(*), max(placed_at) FROM orders WHERE placed_at < '2024-02-01'";
    const zones = ['Asia/Tokyo', 'America/Lima', 'UTC'];
    const clients = await Promise.all(zones.map(pooled));
    for (const [at, zone] of zones.entries()) await clients[at].query(`SET TimeZone = '${zone}'`);
    for (const at of [0, 1, 2, 1, 0]) {
      await direct.query(`SET TimeZone = '${zones[at]}'`);
      expect(await shop.watch(() => outcome(clients[at], { text: sql }))).toEqual({
        answer: await outcome(direct, { text: sql }),
        routes: { aggregate: 1 },
      });
    }
    await direct.query('RESET TimeZone');
  });

  test('SET LOCAL and SHOW tidbit.last work in a transaction, and the mode ends with it', async () => {
    const client = await pooled();
    for (const [begin, last] of [
      ['BEGIN; SET LOCAL tidbit.mode = off', { route: 'pass', reason: 'mode-off' }],
      ['BEGIN', { route: 'aggregate' }],
    ] as const) {
      await client.query(begin);
      await client.query(COUNT, ['paid', 1]);
      expect(await lastStatement(client)).toMatchObject(last);
      await client.query('COMMIT');
    }
  });

  test('an index is created, used and dropped', async () => {
    const client = await pooled();
    await client.query('CREATE INDEX countries ON customers USING tidbit (country)');
    const query = { text: "SELECT count(*) FROM customers WHERE country = 'NO'" };
    const answer = await outcome(direct, query);
    expect(await shop.watch(() => outcome(client, query))).toEqual({ answer, routes: { aggregate: 1 } });
    await client.query('DROP INDEX countries');
    expect(await shop.watch(() => outcome(client, query))).toEqual({ answer, routes: {} });
  });

  test('pgbench, with a new connection for each transaction', async () => {
    const script = '\\set n random(1, 20)\nSELECT 1 / (count(*) = 500)::int FROM orders WHERE quantity = :n;';
    const args = ['-n', '-M', 'extended', '--connect', '-c', '6', '-t', '10', '-f', '-', bouncer.url];
    expect((await shop.watch(() => run('pgbench', args, script))).routes).toEqual({ aggregate: 60 });
  });

  test('a cancel request gets through both', async () => {
    const sleeper = new Tool('psql', [
      '--no-psqlrc',
      bouncer.url,
      '-c',
      'SELECT pg_sleep(60) FROM orders WHERE id = 1',
    ]);
    const asleep = "SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND query ~ 'ctid' AND datname = $1";
    await until(async () => (await direct.query(asleep, [shop.database.name])).rowCount);
    sleeper.child.kill('SIGINT');
    expect((await sleeper.ended).stderr).toContain('canceling statement due to user request');
  });
});

test('in front of PgBouncer, where the server connection changes under the proxy, every statement passes', async () => {
  const bouncer = await startPgBouncer(shop.direct, 4);
  onTestFinished(() => bouncer.stop());
  const proxy = await startProxy({ upstream: bouncer.url });
  onTestFinished(() => proxy.kill());
  const clients = await Promise.all(Array.from({ length: 6 }, () => connect(proxy.url())));
  onTestFinished(async () => void (await Promise.all(clients.map((client) => client.end()))));
  await until(async () => (await clients[0].query('SHOW tidbit.indexes')).rows[0]?.state !== 'building');

  // Statements that take the same parameters, so that running one in place of another raises no error.
  const queries = ['count(*)', 'max(total)', 'max(note)', 'min(note)'].map((list) => ({
    text: `SELECT ${list} FROM orders WHERE quantity = $1`,
    values: [4],
  }));
  const direct = await shop.database.connect();
  const answers: Outcome[] = [];
  for (const query of queries) answers.push(await outcome(direct, query));
  await Promise.all(
    clients.map(async (client, first) => {
      for (let n = first; n < first + 20; n++) expect(await outcome(client, queries[n % 4])).toEqual(answers[n % 4]);
    }),
  );
  const { rows } = await clients[0].query('SHOW tidbit.stats');
  expect(rows).toContainEqual({ route: 'pass', reason: 'pooler', count: '120' });
});
