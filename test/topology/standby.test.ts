import { once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';
import type pg from 'pg';
import { afterEach, beforeAll, describe, expect, test } from 'vitest';
import { lastStatement, queryOnce } from '../support/client.js';
import type { Postgres } from '../support/postgres.js';
import type { Proxy } from '../support/proxy.js';
import { until } from '../support/until.js';
import { absorbed, BOTH_ROUTES, createIndex, createTable, indexesOf, Pair, shuffle, Site, valueOf } from './site.js';

const site = new Site();
let primary: Postgres, standby: Postgres;
/** Direct connections. */
let onPrimary: pg.Client, onStandby: pg.Client;
/** A connection to the primary through the proxy. */
let owner: pg.Client;
let proxy: Proxy;
let reader: Pair;
let address: Awaited<ReturnType<typeof floatingAddress>>;

/** An address that leads to whichever server is the primary, as a failover manager keeps one. */
async function floatingAddress(target: Postgres) {
  const sockets = new Set<Socket>();
  const cut = () => sockets.forEach((socket) => socket.destroy());
  const listener = createServer({ noDelay: true }, (near) => {
    const far = connect({ port: target.port, host: '127.0.0.1', noDelay: true });
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      sockets.add(from);
      from.on('error', () => {}).on('close', () => to.destroy());
      from.pipe(to);
    }
  }).listen(0, '127.0.0.1');
  await once(listener, 'listening');
  site.own(listener, () => (listener.close(), cut()));
  return {
    url: `postgres://postgres@127.0.0.1:${(listener.address() as AddressInfo).port}/postgres`,
    moveTo: (server: Postgres) => ((target = server), cut()),
  };
}

beforeAll(async () => {
  primary = await site.server();
  await primary.stop();
  standby = await site.server({
    copyOf: primary,
    files: { 'standby.signal': '' },
    settings: { primary_conninfo: primary.url(), hot_standby_feedback: 'on', wal_retrieve_retry_interval: 50 },
  });
  await primary.start();
  address = await floatingAddress(primary);
  const file = `
    [databases.writes]
    upstream = "${primary.url()}"
    tables = ["none"]

    [databases.reads]
    upstream = "${standby.url()}"
    primary = "${address.url}"`;
  proxy = await site.proxy({ args: ['--config', site.file('tidbit.toml', file)] });
  [onPrimary, onStandby, owner] = await Promise.all(
    [primary.url(), standby.url(), proxy.url('postgres', 'writes')].map((url) => site.client(url)),
  );
});

afterEach(() => onStandby.query('SELECT pg_wal_replay_resume() WHERE pg_is_in_recovery()'));

const newReader = async () => new Pair(await site.client(proxy.url('postgres', 'reads')), onStandby);

async function replayed(): Promise<void> {
  const lsn = await valueOf(onPrimary, 'SELECT pg_current_wal_flush_lsn()');
  await until(async () => (await valueOf(onStandby, `SELECT pg_last_wal_replay_lsn() >= '${lsn}'`)) === 't');
}

async function pause(): Promise<void> {
  await onStandby.query('SELECT pg_wal_replay_pause()');
  await until(async () => (await valueOf(onStandby, 'SELECT pg_get_wal_replay_pause_state()')) === 'paused');
}

/** A new table whose first generation the standby has. It makes no connection to the standby through the proxy. */
async function indexed(table: string): Promise<void> {
  await onPrimary.query(createTable(table));
  await owner.query(createIndex(table));
  await until(() => proxy.logs.some((line) => line.msg === 'index ready' && line.table === `public.${table}`));
  await replayed();
}

/** Several generations' worth of writes. */
async function write(table: string): Promise<void> {
  for (let round = 0; round < 5; round++) {
    await onPrimary.query(`UPDATE ${table} SET a = (a + 1) % 10 WHERE id % 40 = ${round}`);
    await absorbed(onPrimary, table);
  }
}

test('replay that pauses before the first connection leaves a generation to use', async () => {
  await indexed('early');
  await pause();
  await write('early');
  reader = await newReader();
  expect(await reader.routes('early')).toEqual(BOTH_ROUTES);
});

test("replay that pauses before a table's first query leaves a generation to use", async () => {
  await indexed('unread');
  await pause();
  await write('unread');
  expect(await reader.routes('unread')).toEqual(BOTH_ROUTES);
});

test('an index that the standby has not replayed yet is not used', async () => {
  await onPrimary.query(createTable('late'));
  await replayed();
  await pause();
  await owner.query(createIndex('late'));
  await until(async () =>
    (await indexesOf(reader.proxied)).some(({ name, state }) => name + state === 'late_bitsready'),
  );
  expect(await reader.routes('late')).toEqual(['stale', 'stale']);
  await onStandby.query('SELECT pg_wal_replay_resume()');
  await replayed();
  await reader.accelerates('late');
});

test('index commands on the standby fail as any write does', async () => {
  await expect(reader.proxied.query('DROP INDEX early_bits')).rejects.toMatchObject({ code: '25006' });
  await expect(reader.proxied.query('CREATE INDEX ON early USING tidbit (id)')).rejects.toMatchObject({
    code: '25006',
  });
});

describe.each(['READ COMMITTED', 'REPEATABLE READ'])('under %s', (isolation) => {
  const table = isolation.replace(' ', '_').toLowerCase();
  beforeAll(() => indexed(table));

  test('answers are right and accelerated while writes flow', async () => {
    const stop = shuffle(onPrimary, table);
    const seen = new Set<string>();
    try {
      await until(async () => {
        await reader.proxied.query(`BEGIN ISOLATION LEVEL ${isolation}`);
        expect(await valueOf(reader.proxied, `SELECT count(*) FROM ${table} WHERE a = 3`)).toBe('200');
        expect((await lastStatement(reader.proxied)).route).toBe('aggregate');
        const { rows } = await reader.proxied.query(`SELECT id FROM ${table} WHERE a = 3 ORDER BY id`);
        expect((await lastStatement(reader.proxied)).route).toBe('rows');
        await reader.proxied.query('COMMIT');
        expect(rows).toHaveLength(200);
        return seen.add(JSON.stringify(rows)).size >= 25;
      });
    } finally {
      await stop();
      await reader.proxied.query('ROLLBACK');
    }
  });

  test('a transaction stays accelerated while replay pauses and resumes', async () => {
    await replayed();
    await pause();
    const pair = new Pair((await newReader()).proxied, await site.client(standby.url()));
    for (const client of [pair.proxied, pair.direct]) await client.query(`BEGIN ISOLATION LEVEL ${isolation}`);
    expect(await pair.routes(table)).toEqual(BOTH_ROUTES);
    await write(table);
    expect(await pair.routes(table)).toEqual(BOTH_ROUTES);

    await onStandby.query('SELECT pg_wal_replay_resume()');
    await replayed();
    expect(await reader.routes(table)).toEqual(BOTH_ROUTES);
    expect(await pair.routes(table)).toEqual(BOTH_ROUTES);
    for (const client of [pair.proxied, pair.direct]) await client.query('COMMIT');
  });
});

test('after a promotion that loses commits, answers are right at once, and accelerated when the address moves', async () => {
  await indexed('lossy');
  await onStandby.query(`ALTER SYSTEM SET primary_conninfo = ''`);
  await onStandby.query('SELECT pg_reload_conf()');
  await until(async () => (await valueOf(onStandby, 'SELECT count(*) FROM pg_stat_wal_receiver')) === '0');
  await write('lossy');
  await indexesOf(reader.proxied);
  expect(await reader.routes('lossy')).toEqual(BOTH_ROUTES);
  const sum = 'SELECT sum(a * id) FROM lossy';
  expect(await valueOf(onStandby, sum)).not.toBe(await valueOf(onPrimary, sum));

  expect(await valueOf(onStandby, 'SELECT pg_promote()')).toBe('t');
  await reader.routes('lossy');
  // These take the ctids and transaction ids of the lost writes, which the index holds. The old primary still runs.
  for (let round = 0; round < 5; round++)
    await reader.proxied.query(`UPDATE lossy SET a = 3 WHERE id % 40 = 2${round}`);
  const newcomer = await newReader();
  for (const pair of [reader, newcomer]) expect(await pair.routes('lossy')).toEqual(['stale', 'stale']);

  await primary.crash();
  await reader.routes('lossy');
  address.moveTo(standby);
  for (const pair of [reader, newcomer]) await pair.accelerates('lossy');
  await queryOnce(standby.url(), 'DELETE FROM lossy WHERE id % 3 = 0');
  expect(await reader.routes('lossy')).toEqual(BOTH_ROUTES);
});
