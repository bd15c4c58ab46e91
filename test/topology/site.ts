import { chmodSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type pg from 'pg';
import { afterAll, expect } from 'vitest';
import { connect, lastStatement, outcome, type LastStatement } from '../support/client.js';
import { createDatabase, type Database, type DatabaseOptions } from '../support/database.js';
import { startPostgres, type Postgres, type PostgresOptions } from '../support/postgres.js';
import { startProxy, type Proxy, type ProxyOptions } from '../support/proxy.js';
import { until } from '../support/until.js';

/** The servers, proxies and clients of a test file. They end with it, in reverse order. */
export class Site {
  private readonly closers: (() => unknown)[] = [];

  constructor() {
    afterAll(async () => {
      for (const close of this.closers.reverse()) await close();
    });
  }

  own<T>(thing: T, close: (thing: T) => unknown): T {
    this.closers.push(() => close(thing));
    return thing;
  }

  async server(options?: PostgresOptions): Promise<Postgres> {
    return this.own(await startPostgres(options), (server) => server.destroy());
  }

  async database(options?: DatabaseOptions): Promise<Database> {
    return this.own(await createDatabase(options), (database) => database.drop());
  }

  async proxy({ args = [], ...options }: ProxyOptions): Promise<Proxy> {
    return this.own(await startProxy({ ...options, args: ['--workers', '1', ...args] }), (proxy) => proxy.kill());
  }

  /** With `tidbit.mode = force`, which means nothing to Postgres itself. */
  async client(url: string): Promise<pg.Client> {
    return this.own(await connect(url, { options: '-c tidbit.mode=force' }), (client) => client.end());
  }

  /** Writes a file that the servers' user can read too, and returns its path. */
  file(name: string, content: string | Buffer): string {
    const folder = this.own(mkdtempSync(join(tmpdir(), 'tidbit-site-')), (path) => rmSync(path, { recursive: true }));
    chmodSync(folder, 0o755);
    writeFileSync(join(folder, name), content, { mode: 0o644 });
    return join(folder, name);
  }
}

export function createTable(name: string, rows = 2000): string {
  return `CREATE TABLE ${name} AS SELECT g AS id, g % 10 AS a, g % 7 AS b FROM generate_series(1, ${rows}) g`;
}

export function createIndex(table: string): string {
  return `CREATE INDEX ${table}_bits ON ${table} USING tidbit (a, b)`;
}

export async function valueOf(client: pg.Client, text: string): Promise<string> {
  return (await client.query({ text, rowMode: 'array' })).rows[0][0];
}

export async function indexesOf(client: pg.Client): Promise<Record<'name' | 'state' | 'detail' | 'bytes', string>[]> {
  return (await client.query('SHOW tidbit.indexes')).rows;
}

/** A client of a proxy, and one of Postgres that sees the same rows. */
export class Pair {
  constructor(
    readonly proxied: pg.Client,
    readonly direct: pg.Client,
  ) {}

  /** Asserts Postgres's answer, and returns the route. */
  async same(text: string): Promise<LastStatement> {
    const want = await outcome(this.direct, { text });
    expect(want, text).not.toHaveProperty('error');
    expect(await outcome(this.proxied, { text }), text).toEqual(want);
    return lastStatement(this.proxied);
  }

  /** Waits until a table from `createTable` is served by both routes. Every answer on the way must be right. */
  async accelerates(table: string): Promise<void> {
    for (const [route, sql] of Object.entries(queriesOf(table))) {
      let last: LastStatement;
      await until(async () => (last = await this.same(sql)).route === route, {
        what: () => `route ${route}, not ${last.route} (${last.reason}): ${sql}`,
      });
    }
  }

  /** Asserts that the same queries are right at the first try, and returns their routes or reasons for passing. */
  async routes(table: string): Promise<string[]> {
    const routes = [];
    for (const sql of Object.values(queriesOf(table))) {
      const { route, reason } = await this.same(sql);
      routes.push(reason ?? route);
    }
    return routes;
  }
}

export const BOTH_ROUTES = ['rows', 'aggregate'];

function queriesOf(table: string): Record<string, string> {
  return {
    rows: `SELECT * FROM ${table} WHERE a = 3 AND b < 5`,
    aggregate: `SELECT b, count(*) FROM ${table} WHERE a IN (1, 3) GROUP BY b`,
  };
}

/**
 * Swaps values of `a` between rows until it is stopped, so that matches keep moving while each value's count stays.
 * Stopping it gives the number of writes.
 */
export function shuffle(client: pg.Client, table: string, rows = 2000): () => Promise<number> {
  let [writes, stopped] = [0, false];
  const done = (async () => {
    for (; !stopped; writes++) {
      const [x, y] = [1 + ((writes * 37) % rows), 1 + ((writes * 101 + 2) % rows)];
      await client.query(
        `UPDATE ${table} t SET a = o.a FROM ${table} o WHERE (t.id, o.id) IN ((${x}, ${y}), (${y}, ${x}))`,
      );
    }
  })();
  // The failure is reported by the function below.
  done.catch(() => {});
  return async () => {
    stopped = true;
    await done;
    return writes;
  };
}

/** Waits until some proxy has a generation with all writes so far. The client must be on the primary. */
export async function absorbed(primary: pg.Client, table: string): Promise<void> {
  const sql = `
    SELECT FROM tidbit.generation g WHERE relation = '${table}'::regclass AND stamp IS NOT NULL
      AND NOT EXISTS (SELECT FROM tidbit.unseen_marks(g.parts, g.horizon, g.running, 1))`;
  await until(async () => (await primary.query(sql)).rowCount);
}
