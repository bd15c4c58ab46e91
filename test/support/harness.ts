import type pg from 'pg';
import { afterAll, afterEach, beforeAll, beforeEach, expect } from 'vitest';
import { connect, lastStatement, outcome, queryOnce, type LastStatement } from './client.js';
import { createDatabase, type Database, type DatabaseOptions } from './database.js';
import { startProxy, type Proxy, type ProxyOptions } from './proxy.js';
import { until } from './until.js';

export { until };

export interface HarnessOptions extends DatabaseOptions, Omit<ProxyOptions, 'upstream'> {
  /** SQL to run once, before the proxy starts: extensions, or tables in `public` that all tests of the file read. */
  setup?: string;
}

/** Text alone goes by the simple protocol. With values, even none, or with a `name`, it goes by the extended one. */
type Statement = string | pg.QueryConfig;

/** A scratch database behind a real proxy, with a new schema and new connections for each test. */
export class Harness {
  database!: Database;
  /** The proxy's process. */
  server!: Proxy;
  schema = '';
  /** Connected to Postgres itself. */
  direct!: pg.Client;
  /** Connected through the proxy, with `tidbit.mode = force`. */
  proxy!: pg.Client;

  private readonly clients: pg.Client[] = [];
  private schemas = 0;

  constructor(private readonly options: HarnessOptions) {}

  /** One more client like `proxy` or `direct`, closed after the test. */
  async connect(to: 'proxy' | 'direct' = 'proxy', role?: string, config?: pg.ClientConfig): Promise<pg.Client> {
    const url = to === 'proxy' ? this.server.url(role) : this.database.url(role);
    const client = await connect(url, { options: `-c search_path=${this.schema},public`, ...config });
    this.clients.push(client);
    if (to === 'proxy') await client.query('SET tidbit.mode = force');
    return client;
  }

  /** Runs a statement, such as SET, on `direct` and on `proxy`. */
  async both(sql: string): Promise<void> {
    await this.direct.query(sql);
    await this.proxy.query(sql);
  }

  last(client = this.proxy): Promise<LastStatement> {
    return lastStatement(client);
  }

  /** Asserts that the rows, field metadata and tag, or else the error, are Postgres's, whatever the route. */
  async same(statement: Statement, values?: unknown[]): Promise<LastStatement> {
    await this.compare(statement, values);
    return this.last();
  }

  /** Repeats a statement until it is accelerated, by `route` if given. Every attempt must equal Postgres's answer. */
  async accelerated(statement: Statement, values?: unknown[], route?: 'rows' | 'aggregate'): Promise<LastStatement> {
    let last: LastStatement;
    return until(
      async () => {
        expect(await this.compare(statement, values), 'the statement itself fails').not.toHaveProperty('error');
        last = await this.last();
        return (route ? last.route === route : last.route !== 'pass') && last;
      },
      {
        timeout: 10_000,
        what: () => `route ${route ?? 'rows or aggregate'}, not ${last.route} (${last.reason}): ${textOf(statement)}`,
      },
    );
  }

  /** Asserts that a statement passes through for this reason, with Postgres's answer. */
  async passes(statement: Statement, reason: string, values?: unknown[]): Promise<LastStatement> {
    const last = await this.same(statement, values);
    expect(last, textOf(statement)).toMatchObject({ route: 'pass', reason });
    return last;
  }

  /** Replaces the proxy's process, and the `proxy` client with it. */
  async restart(how: 'stop' | 'kill' = 'stop'): Promise<void> {
    await this.proxy.end();
    await this.server[how]();
    await this.startServer();
    this.proxy = await this.connect();
  }

  async open(): Promise<void> {
    this.database = await createDatabase(this.options);
    if (this.options.setup) await queryOnce(this.database.url(), this.options.setup);
    await this.startServer();
  }

  async close(): Promise<void> {
    await this.server?.kill();
    await this.database?.drop();
  }

  async beginTest(): Promise<void> {
    this.schema = `test${++this.schemas}`;
    this.direct = await this.connect('direct');
    await this.direct.query(`CREATE SCHEMA ${this.schema}; GRANT USAGE ON SCHEMA ${this.schema} TO PUBLIC`);
    this.proxy = await this.connect();
  }

  async endTest(): Promise<void> {
    await Promise.all(this.clients.splice(0).map((client) => client.end()));
    await queryOnce(this.database.url(), `SET lock_timeout = '20s'; DROP SCHEMA IF EXISTS ${this.schema} CASCADE`);
  }

  private async startServer(): Promise<void> {
    this.server = await startProxy({ ...this.options, upstream: this.database.url() });
  }

  private async compare(statement: Statement, values?: unknown[]) {
    const query = {
      ...(typeof statement === 'string' ? { text: statement } : statement),
      ...(values && { values, queryMode: 'extended' }),
    };
    const want = await outcome(this.direct, query);
    const got = await outcome(this.proxy, query);
    expect(got, values ? `${query.text} -- ${values.map(String).join(', ')}` : query.text).toEqual(want);
    return want;
  }
}

function textOf(statement: Statement): string {
  return typeof statement === 'string' ? statement : statement.text;
}

/** Call at the top of a test file or of a `describe`. */
export function useTidbit(options: HarnessOptions = {}): Harness {
  const harness = new Harness(options);
  beforeAll(() => harness.open());
  afterAll(() => harness.close());
  beforeEach(() => harness.beginTest());
  afterEach(() => harness.endTest());
  return harness;
}
