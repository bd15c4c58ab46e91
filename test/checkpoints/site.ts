import { execFile } from 'node:child_process';
import { mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type pg from 'pg';
import { expect, onTestFinished } from 'vitest';
import { connect, lastStatement } from '../support/client.js';
import { createDatabase, type Database, type DatabaseOptions } from '../support/database.js';
import { CLI, startProxy, type Proxy } from '../support/proxy.js';
import { until } from '../support/until.js';

const FACETS = 'SELECT a, s, count(*), sum(id) FROM t WHERE a > 0 GROUP BY 1, 2 ORDER BY 1, 2';
const ROWS = `SELECT * FROM t WHERE a = 3 AND s = 'v1' AND id < 3000 ORDER BY id`;

export function scratchDirectory(): string {
  const directory = mkdtempSync(join(tmpdir(), 'tidbit-checkpoints-'));
  onTestFinished(() => rmSync(directory, { recursive: true, force: true }));
  return directory;
}

/** The directory of the one table that has a checkpoint. */
export function tableDirectory(dataDir: string, database: string): string {
  const [oid] = readdirSync(join(dataDir, database)).filter((name) => /^\d+$/.test(name));
  return join(dataDir, database, oid);
}

export function tableSql(rows: number): string {
  return `CREATE TABLE t (id int PRIMARY KEY, a int, s text);
    INSERT INTO t SELECT i, nullif(i % 7, 0), 'v' || i % 5 FROM generate_series(1, ${rows}) i; ANALYZE t`;
}

/** A database with a table `t`, a data directory, and real proxies. All of it ends with the test. */
export class Site {
  readonly dataDir = join(scratchDirectory(), 'data');

  private constructor(
    readonly database: Database,
    readonly direct: pg.Client,
  ) {}

  static async open(rows: number, options?: DatabaseOptions): Promise<Site> {
    const database = await createDatabase(options);
    onTestFinished(() => database.drop());
    const direct = await database.connect();
    await direct.query(tableSql(rows));
    return new Site(database, direct);
  }

  get files(): string {
    return tableDirectory(this.dataDir, this.database.name);
  }

  async start(args: string[] = [], dataDir = this.dataDir): Promise<Proxy> {
    const proxy = await startProxy({ upstream: this.database.url(), args: ['--data-dir', dataDir, ...args] });
    onTestFinished(() => proxy.kill());
    return proxy;
  }

  async startAndIndex(args?: string[], dataDir?: string): Promise<Proxy> {
    const proxy = await this.start(args, dataDir);
    await this.through(proxy, (client) => client.query('CREATE INDEX ix ON t USING tidbit (id, a, s)'));
    return proxy;
  }

  async through<T>(proxy: Proxy, work: (client: pg.Client) => Promise<T>, role?: string): Promise<T> {
    const client = await connect(proxy.url(role), { options: '-c tidbit.mode=force' });
    return work(client).finally(() => client.end());
  }

  async checkpoint(proxy: Proxy): Promise<Record<string, string | null>> {
    return (await this.through(proxy, (client) => client.query('SHOW tidbit.checkpoint'))).rows[0];
  }

  /** Runs `tidbit checkpoint`. */
  command(proxy: Proxy): Promise<{ code: unknown; out: string; err: string }> {
    const args = [CLI, 'checkpoint', '--upstream', this.database.url(), '--listen', `127.0.0.1:${proxy.port}`];
    return new Promise((resolve) =>
      execFile(process.execPath, args, { env: {} }, (error, out, err) => resolve({ code: error?.code ?? 0, out, err })),
    );
  }

  /** Waits until both routes are taken. Every answer on the way must be Postgres's, under the same snapshot. */
  async expectAccelerated(proxy: Proxy): Promise<void> {
    await this.through(proxy, async (client) => {
      for (const [sql, route] of [
        [FACETS, 'aggregate'],
        [ROWS, 'rows'],
      ]) {
        let last: unknown;
        const attempt = async () => {
          await client.query('BEGIN ISOLATION LEVEL REPEATABLE READ');
          const { rows } = await client.query(sql);
          const statement = (last = await lastStatement(client));
          await client.query('SET LOCAL tidbit.mode = off');
          expect(rows).toEqual((await client.query(sql)).rows);
          await client.query('COMMIT');
          return statement.route === route;
        };
        await until(attempt, { what: () => `route ${route}: ${JSON.stringify([last, ...proxy.logs])}` });
      }
    });
  }

  /** Updates, deletes and inserts among the first rows, until the function that it returns is called. */
  async write(): Promise<() => Promise<void>> {
    const client = await this.database.connect();
    let stopped = false;
    const writing = (async () => {
      for (let i = 1; !stopped; i++) {
        await client.query(`UPDATE t SET a = ${i % 7}, s = 'v${i % 4}' WHERE id = ${(i * 37) % 2000};
          DELETE FROM t WHERE id = ${(i * 11) % 2000};
          INSERT INTO t VALUES (${(i * 13) % 2000}, 3, 'v1') ON CONFLICT DO NOTHING; SELECT pg_sleep(0.02)`);
      }
    })();
    const stop = () => ((stopped = true), writing);
    onTestFinished(stop);
    return stop;
  }
}

export function logged(proxy: Pick<Proxy, 'logs'>, text: string) {
  return proxy.logs.filter(({ msg }) => msg?.includes(text));
}

/** Asserts that the index came from its checkpoint, and that no part of the table was read whole. */
export async function expectLoaded(proxy: Pick<Proxy, 'logs'>): Promise<void> {
  await until(() => logged(proxy, 'index ready').length > 0);
  const story = proxy.logs.filter(({ msg }) => /^(checkpoint (loaded|is)|building index)/.test(msg ?? ''));
  expect(story).toMatchObject([{ msg: 'checkpoint loaded' }]);
}

/** Asserts that the checkpoint was reported, and the index built instead. */
export async function expectRejected(proxy: Pick<Proxy, 'logs'>, kind: string, cause = ''): Promise<void> {
  await until(() => logged(proxy, 'index ready').length > 0);
  expect(logged(proxy, 'checkpoint is')[0]).toMatchObject({
    msg: `checkpoint is ${kind}, so the index is built afresh`,
    cause: expect.stringContaining(cause),
  });
  expect(logged(proxy, 'checkpoint loaded')).toEqual([]);
}
