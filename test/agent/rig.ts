import type pg from 'pg';
import { pino } from 'pino';
import { afterAll, afterEach, beforeAll, beforeEach, expect } from 'vitest';
import { AgentHost, type AgentHostOptions, type DatabaseOptions } from '../../src/agent/agent-host.js';
import type { Agent, Lease } from '../../src/agent/agent.js';
import type { IndexStatus } from '../../src/agent/catalog.js';
import { Engine } from '../../src/engine/engine.js';
import type { Filter } from '../../src/engine/query.js';
import { columnTypeOf, SUPPORTED_TYPE_NAMES } from '../../src/types/column-types.js';
import { createDatabase, type Database, type DatabaseOptions as ScratchOptions } from '../support/database.js';
import { until } from '../support/until.js';

export type HostOptions = Partial<
  Pick<AgentHostOptions, 'maxBytes' | 'refreshMs'> & Omit<DatabaseOptions, 'connection'> & { install: boolean }
>;

const ALL: Filter = { kind: 'all' };

/** An agent with its engine: a proxy without the wire and the router. */
export class Host {
  readonly engine = new Engine({ workers: 0 });
  readonly logs: { level: number; msg: string; [field: string]: unknown }[] = [];
  readonly host: AgentHost;
  agent!: Agent;

  private constructor({ maxBytes = 2 ** 28, refreshMs = 10 }: HostOptions) {
    const logger = pino({ level: 'debug' }, { write: (line) => this.logs.push(JSON.parse(line)) });
    this.host = new AgentHost({ engine: this.engine, logger, maxBytes, refreshMs });
  }

  static async open(url: string, options: HostOptions = {}): Promise<Host> {
    const host = new Host(options);
    host.agent = await host.host.open({ name: 'test', ...options, connection: { connectionString: url } });
    if (options.install ?? true) await host.agent.install();
    return host;
  }

  async close(): Promise<void> {
    await this.host.close();
    await this.engine.close();
  }

  status(name: string): IndexStatus | undefined {
    return this.agent.indexes.find((index) => index.name === name);
  }

  /** Waits for an index to be in a state, and to have this in its detail. */
  reaches(name: string, state: string, detail = ''): Promise<IndexStatus> {
    const matches = (index?: IndexStatus) => index?.state === state && index.detail.includes(detail) && index;
    return until(() => matches(this.status(name)), {
      what: () => `${name} to be ${state} "${detail}"\n${this.dump()}`,
    });
  }

  /** How often a table, or some of its partitions, have been loaded. */
  get loads(): number {
    return this.logs.filter(({ msg }) => msg === 'index ready').length;
  }

  /**
   * Asserts that, outside the dirty set, the generation has the rows and values that the client sees, and returns the
   * size of that set. If the guard refuses, the result is `undefined`.
   */
  async compare(client: pg.Client, table: string, lease: Lease, ignoreDirty = false): Promise<number | undefined> {
    const { columns } = lease.table;
    const values = columns.map(({ name, spellings }) => (name ? `"${name}"` : `(${spellings![0]})`));
    const { rows } = await client.query({
      text: `SELECT tidbit.dirty(to_regclass($1), $2, 1000000, true)::text, NULL, ${values.map(() => 'NULL::text')}
        UNION ALL
        SELECT NULL, ctid::text, ${values.map((v) => `CASE WHEN ${v} IS NOT NULL THEN format('%s', ${v}) END`)} FROM ${table}`,
      values: [table, lease.id],
      rowMode: 'array',
    });
    const guard = rows.find(([, ctid]) => ctid === null)![0];
    if (guard === null) return undefined;
    const dirty = new Set(ignoreDirty ? [] : parseCtids(guard));
    const clean = rows.filter(([, ctid]) => ctid !== null && !dirty.has(parseCtids(ctid)[0]));

    const want = clean.flatMap(([, ctid, ...row]) => row.map((value, i) => `${parseCtids(ctid)} ${i} ${value}`));
    const got: string[] = [];
    for (const [column, { type }] of columns.entries()) {
      const query = { filter: ALL, dimensions: [column], measures: [], maxCells: 1e6 };
      for (const key of (await this.engine.cube(lease.handle, query))!.dimensions[0]) {
        const filter: Filter = key === null ? { kind: 'null', column } : { kind: 'in', column, keys: [key] };
        const printed =
          key === null ? null : columnTypeOf(type)!.format(key, { timeZone: 'UTC', dateStyle: 'ISO, MDY' });
        const value = printed === null ? null : Buffer.from(printed!, 'latin1').toString();
        const { ctids } = (await this.engine.select(lease.handle, { filter, maxHits: 1e7 }))!;
        for (const ctid of ctids) if (!dirty.has(ctid)) got.push(`${ctid} ${column} ${value}`);
      }
    }
    if (got.sort().join('\n') !== want.sort().join('\n')) expect(got).toEqual(want);
    return dirty.size;
  }

  /** Waits for a generation that has absorbed every write. Each one on the way must be exact, or be refused. */
  async current(client: pg.Client, table = 't'): Promise<void> {
    const oid = await oidOf(client, table);
    await until(
      async () => {
        const lease = this.agent.lease(oid);
        return lease && (await this.compare(client, table, lease).finally(() => lease.release())) === 0;
      },
      { what: () => `a current generation of ${table}\n${this.dump()}` },
    );
  }

  private dump(): string {
    return [...this.agent.indexes, ...this.logs.slice(-8)].map((item) => JSON.stringify(item)).join('\n');
  }
}

/** A scratch database whose proxy has an ordinary role, which also owns each test's new schema. */
export class Rig {
  database!: Database;
  role = '';
  schema = '';
  host!: Host;
  /** Connected as `role`. */
  client!: pg.Client;
  /** Connected as a superuser. */
  admin!: pg.Client;
  private cleanups: (() => unknown)[] = [];
  private schemas = 0;

  constructor(private readonly options: HostOptions & ScratchOptions) {}

  get agent(): Agent {
    return this.host.agent;
  }

  /** Has something done after the test. */
  defer(cleanup: () => unknown): void {
    this.cleanups.unshift(cleanup);
  }

  async connect(role = this.role): Promise<pg.Client> {
    const client = await this.database.connect(role, { options: `-c search_path=${this.schema},public` });
    this.defer(() => client.end());
    return client;
  }

  /** One more proxy, closed after the test. */
  async openHost(options: HostOptions = {}, role = this.role): Promise<Host> {
    const host = await Host.open(this.database.url(role), options);
    this.defer(() => host.close());
    return host;
  }

  async sql(text: string, values?: unknown[]): Promise<Record<string, string>[]> {
    return [await this.client.query(text, values)].flat().at(-1)!.rows;
  }

  async value(text: string, values?: unknown[]): Promise<string> {
    return Object.values((await this.sql(text, values))[0])[0];
  }

  /** Creates the table `t` with the index `ix`, and waits for it. */
  async standard(rows = 300): Promise<void> {
    await this.sql(`CREATE TABLE t (id int PRIMARY KEY, a int, s text, other int);
      INSERT INTO t SELECT i, nullif(i % 7, 0), 'v' || i % 5, i FROM generate_series(1, ${rows}) i`);
    await this.index('ix', 't', ['a', 's']);
  }

  /** Defines an index, and waits until it has been built or has failed to be. */
  async index(name: string, table: string, keys: string[]): Promise<void> {
    const { rows } = await createIndex(this.client, name, table, keys);
    await this.agent.settle([Number(rows[0].relation)]);
  }

  /** The table's generation, held until the end of the test. */
  async lease(table = 't'): Promise<Lease> {
    const lease = this.agent.lease(await oidOf(this.client, table))!;
    this.defer(() => lease.release());
    return lease;
  }

  current(table = 't'): Promise<void> {
    return this.host.current(this.client, table);
  }

  async open(): Promise<void> {
    this.database = await createDatabase(this.options);
    this.role = await this.database.createRole();
    const admin = await this.database.connect();
    await admin.query(`GRANT CREATE ON DATABASE ${this.database.name} TO ${this.role}`);
    this.host = await Host.open(this.database.url(this.role), this.options);
  }

  async beginTest(): Promise<void> {
    this.schema = `test${++this.schemas}`;
    this.client = await this.connect();
    this.admin = await this.connect('postgres');
    await this.sql(`CREATE SCHEMA ${this.schema}; GRANT ALL ON SCHEMA ${this.schema} TO PUBLIC`);
    this.host.logs.length = 0;
  }

  async endTest(): Promise<void> {
    for (const cleanup of this.cleanups.splice(0)) await cleanup();
    const admin = await this.database.connect();
    await admin.query(`DROP SCHEMA IF EXISTS ${this.schema} CASCADE`);
    await admin.end();
    await this.agent.settle([]);
  }
}

export function useRig(options: HostOptions & ScratchOptions = {}): Rig {
  const rig = new Rig(options);
  beforeAll(() => rig.open());
  afterAll(async () => {
    await rig.host?.close();
    await rig.database?.drop();
  });
  beforeEach(() => rig.beginTest());
  afterEach(() => rig.endTest());
  return rig;
}

/** A key with a parenthesis in it is an expression. */
export function createIndex(
  client: pg.Client,
  name: string | null,
  table: string,
  keys: string[],
  ifNotExists = false,
) {
  const values = [name, table, keys, keys.map((key) => key.includes('(')), ifNotExists, SUPPORTED_TYPE_NAMES];
  return client.query('SELECT * FROM tidbit.create_index($1, $2, $3, $4, $5, $6)', values);
}

export async function oidOf(client: pg.Client, table: string): Promise<number> {
  return Number((await client.query('SELECT $1::regclass::oid', [table])).rows[0].oid);
}

/** The guard's answer: its ctids, or the SQLSTATE of its error. */
export async function guard(client: pg.Client, { id }: { id: string }, table = 't', most = 1000) {
  return client.query('SELECT tidbit.dirty(to_regclass($1), $2, $3)', [table, id, most]).then(
    ({ rows }) => parseCtids(rows[0].dirty),
    (error) => error.code as string,
  );
}

export function parseCtids(text: string): number[] {
  return [...text.matchAll(/\((\d+),(\d+)\)/g)].map(([, block, offset]) => Number(block) * 65536 + Number(offset));
}
