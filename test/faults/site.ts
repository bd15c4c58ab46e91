import { setTimeout as pause } from 'node:timers/promises';
import type pg from 'pg';
import { expect, onTestFinished } from 'vitest';
import { tidbit } from '../monitor/command.js';
import { connect, lastStatement, queryOnce } from '../support/client.js';
import { createDatabase, type Database, type DatabaseOptions } from '../support/database.js';
import { startProxy, type Proxy, type ProxyOptions } from '../support/proxy.js';
import { until } from '../support/until.js';
import { Relay } from './relay.js';

export const CREATE_INDEX = 'CREATE INDEX bits ON t USING tidbit (id, k, v)';
const ROWS = 20_000;
/** Keeps the load from starving the servers that it tests. */
const PACE_MS = 5;

/** No write changes what these return, so each has one right answer under any snapshot. The last needs a worker. */
export const READS = [
  'SELECT id FROM t WHERE k = 1 AND v < 3 ORDER BY id',
  'SELECT count(*), sum(v), min(id) FROM t WHERE k >= 0 AND k <> 2',
  'SELECT k, count(*), avg(v) FROM t WHERE k >= 0 AND v > 3 GROUP BY k ORDER BY k',
  'SELECT id FROM t WHERE k > 0 ORDER BY v DESC, id LIMIT 60',
  'SELECT id, v, count(*) FROM t WHERE k >= 0 GROUP BY id, v ORDER BY id DESC LIMIT 3',
];

/** Moves some rows about, and leaves a receipt: a row that the reads do not see. */
export function write(lane: number, serial: number): string {
  const some = `id IN (${[0, 1, 2, 3, 4].map((n) => (((serial * 5 + n) * 37) % (ROWS / 4)) * 4 + lane)})`;
  const move =
    serial % 2
      ? `UPDATE t SET k = k + 1, v = v + 7 WHERE ${some}; UPDATE t SET k = k - 1, v = v - 7 WHERE ${some}`
      : `WITH gone AS (DELETE FROM t WHERE ${some} RETURNING *) INSERT INTO t SELECT * FROM gone`;
  return `${move}; INSERT INTO t VALUES (${-serial}, -1, ${lane})`;
}

/** A database behind a real proxy, under a load that outlives both and notes all that goes wrong. */
export class Site {
  proxy!: Proxy;
  /** Between the agent and the server, if it was asked for. */
  relay!: Relay;
  /** The serial numbers of the writes whose commit was acknowledged. */
  readonly receipts: number[] = [];
  readonly errors: string[] = [];
  readonly wrong: string[] = [];
  readonly routes = { accelerated: 0, passed: 0 };
  right: string[] = [];

  private serial = 0;
  private running = false;
  private clients: Promise<void>[] = [];
  private options: ProxyOptions = {};

  constructor(readonly database: Database) {}

  async open({ relayed, ...options }: ProxyOptions & { relayed?: boolean }): Promise<void> {
    await this.direct(`CREATE TABLE t (id int, k int, v int);
      INSERT INTO t SELECT i, i % 5, i % 41 FROM generate_series(1, ${ROWS}) i; CREATE INDEX ON t (id); ANALYZE t`);
    this.right = await Promise.all(READS.map(async (sql) => JSON.stringify(await this.direct(sql))));
    this.options = { upstream: this.database.url(), ...options };
    if (relayed) {
      this.relay = new Relay(new URL(this.database.url()));
      this.options.args = ['--primary', await this.relay.listen()];
    }
    await this.startProxy();
  }

  async close(): Promise<void> {
    this.running = false;
    await this.proxy?.kill();
    this.relay?.close();
    await this.database.drop();
    await this.stopLoad();
  }

  async startProxy(): Promise<void> {
    this.proxy = await startProxy(this.options);
  }

  async direct(sql: string) {
    return (await queryOnce(this.database.url(), sql)).rows;
  }

  async proxied(sql: string) {
    return (await queryOnce(this.proxy.url(), sql)).rows;
  }

  connect(url = this.proxy.url()): Promise<pg.Client> {
    return connect(url, { options: '-c tidbit.mode=force' });
  }

  logged(message: string, times = 1) {
    return until(() => this.proxy.logs.filter(({ msg }) => msg === message)[times - 1], {
      what: () => `"${message}" in ${JSON.stringify(this.proxy.logs)}`,
    });
  }

  /** Two readers and a writer go through the proxy, and another writer goes around it. */
  startLoad(): void {
    const proxy = () => this.proxy.url();
    const writer = (lane: number) => async (client: pg.Client) => {
      const serial = ++this.serial;
      await client.query(`BEGIN; ${write(lane, serial)}`);
      await client.query('COMMIT');
      this.receipts.push(serial);
    };
    this.running = true;
    this.clients = [
      this.repeat(proxy, writer(0)),
      this.repeat(() => this.database.url(), writer(1)),
      this.repeat(proxy, (client) => this.read(client)),
      this.repeat(proxy, async (client) => {
        await client.query('BEGIN ISOLATION LEVEL REPEATABLE READ');
        await this.read(client);
        await client.query('COMMIT');
      }),
    ];
  }

  async stopLoad(): Promise<void> {
    this.running = false;
    await Promise.all(this.clients);
  }

  /** Runs every read once. */
  async read(client: pg.Client): Promise<void> {
    for (const [at, sql] of READS.entries()) {
      if (JSON.stringify((await client.query(sql)).rows) !== this.right[at]) this.wrong.push(sql);
      this.routes[(await lastStatement(client)).route === 'pass' ? 'passed' : 'accelerated']++;
    }
  }

  /** Waits for further commits, and for further reads by that route. */
  async sees(route: 'accelerated' | 'passed', commits = 20): Promise<void> {
    const [reads, writes] = [this.routes[route] + 15, this.receipts.length + commits];
    await until(() => this.routes[route] >= reads && this.receipts.length >= writes, {
      timeout: 40_000,
      what: () => `${route} reads: ${JSON.stringify([this.routes, this.errors.at(-1), this.proxy.logs.slice(-5)])}`,
    });
  }

  /** Asserts that acceleration is back, that no answer was wrong and no write lost, and that the index is whole. */
  async expectRecovery({ disconnects = false } = {}): Promise<void> {
    await this.sees('accelerated');
    await this.stopLoad();
    expect(this.wrong).toEqual([]);
    if (!disconnects) expect(this.errors).toEqual([]);

    const sql = 'SELECT id FROM t WHERE k = -1 ORDER BY id';
    const stored = await this.direct(sql);
    const serials = new Set(stored.map(({ id }) => -id));
    expect(this.receipts.filter((serial) => !serials.has(serial))).toEqual([]);
    expect(serials.size).toBe(stored.length);

    const client = await this.connect();
    await until(async () => {
      expect((await client.query(sql)).rows).toEqual(stored);
      return (await lastStatement(client)).route === 'rows';
    }).finally(() => client.end());
    const place = ['--upstream', this.database.url(), '--listen', `127.0.0.1:${this.proxy.port}`];
    expect(await tidbit('verify', ...place)).toMatchObject({ code: 0 });
  }

  private async repeat(url: () => string, step: (client: pg.Client) => Promise<void>): Promise<void> {
    let client: pg.Client | undefined;
    while (this.running) {
      try {
        await step((client ??= await this.connect(url())));
      } catch (error) {
        this.errors.push((error as pg.DatabaseError).code ?? (error as Error).message);
        await client?.end();
        client = undefined;
      }
      await pause(PACE_MS);
    }
    await client?.end();
  }
}

type SiteOptions = Parameters<Site['open']>[0] & DatabaseOptions;

/** A site without an index or a load. It ends with the test. */
export async function bareSite({ server, ...options }: SiteOptions = {}): Promise<Site> {
  const site = new Site(await createDatabase({ server }));
  onTestFinished(() => site.close());
  await site.open(options);
  return site;
}

/** A site whose load is being accelerated. */
export async function busySite(options?: SiteOptions): Promise<Site> {
  const site = await bareSite(options);
  await site.proxied(CREATE_INDEX);
  site.startLoad();
  await site.sees('accelerated');
  return site;
}
