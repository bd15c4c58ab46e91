import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { DuckDBInstance } from '@duckdb/node-api';
import pg from 'pg';
import { connect } from '../../test/support/client.js';
import type { Postgres } from '../../test/support/postgres.js';
import { startProxy, type Proxy, type ProxyOptions } from '../../test/support/proxy.js';
import { until } from '../../test/support/until.js';
import type { Dataset } from '../workloads/workload.js';
import { duckdbContender, postgresContender, tidbitContender, type Contender } from './contender.js';
import { step } from './progress.js';
import { Answers } from './race.js';
import { timed } from './statistics.js';
import { buildBtrees, columnDefinitions, hasBtrees, isLoaded, loadTable, prewarm } from './tables.js';

/** Each holds a copy of the table. Tidbit indexes the one in `public`; `untouched` is for writes without its trigger. */
export type Schema = 'public' | 'btree' | 'untouched';

/** A row of `SHOW tidbit.indexes`. */
type IndexRow = Record<'state' | 'rows' | 'bytes' | 'pending', string>;

/** One dataset in a database of its own, behind a proxy of its own. Each part is set up when it is first needed. */
export class Site {
  readonly answers = new Answers();
  /** Milliseconds, for the indexes that were built in this run. */
  readonly buildTimes: { btree?: number; tidbit?: number } = {};

  private readonly parts = new Map<string, Promise<unknown>>();
  private readonly closers: (() => unknown)[] = [];

  constructor(
    private readonly postgres: Postgres,
    readonly database: string,
    readonly dataset: Dataset,
    /** Where the files for loading go. */
    private readonly directory: string,
    private readonly proxyOptions: ProxyOptions,
  ) {}

  get indexName(): string {
    return `${this.dataset.table}_tidbit`;
  }

  get createIndex(): string {
    return `CREATE INDEX ${this.indexName} ON ${this.dataset.table} USING tidbit (${this.dataset.indexed.join(', ')})`;
  }

  /** A URL that bypasses the proxy, under which the table's bare name is the copy in `schema`. */
  url(schema: Schema = 'public'): string {
    const url = this.postgres.url(this.database);
    return schema === 'public' ? url : `${url}?options=${encodeURIComponent(`-c search_path=${schema}`)}`;
  }

  /** A client that is closed with the site. */
  async connect(url: string): Promise<pg.Client> {
    const client = await connect(url);
    this.closers.push(() => client.end());
    return client;
  }

  /** A direct connection to a copy of the table, loaded and warm. */
  direct(schema: Schema = 'public'): Promise<pg.Client> {
    return this.once(schema, async () => {
      const table = `${schema}.${this.dataset.table}`;
      const client = await this.connect(this.url(schema));
      if (!(await isLoaded(client, table))) {
        const csv = await this.csv();
        await client.query(`CREATE SCHEMA IF NOT EXISTS ${schema}`);
        await step(`Loading ${this.dataset.rows.toLocaleString('en')} rows into ${table}`, (update) =>
          loadTable(client, table, this.dataset, csv, update),
        );
      }
      if (schema === 'btree' && !(await hasBtrees(client, this.dataset))) await this.buildBtrees(client);
      await prewarm(client, table);
      return client;
    });
  }

  async buildBtrees(client: pg.Client): Promise<void> {
    this.buildTimes.btree = await step(`Building B-trees on ${this.dataset.table}`, (update) =>
      buildBtrees(client, this.dataset, update),
    );
  }

  /** The proxy, with its index built. */
  proxy(): Promise<Proxy> {
    return this.once('proxy', async () => {
      // Kept data may hold the index of an earlier run, which would start to build by itself.
      await (await this.direct()).query('DROP SCHEMA IF EXISTS tidbit CASCADE');
      const proxy = await startProxy({ ...this.proxyOptions, upstream: this.url() });
      this.closers.push(() => proxy.stop());
      const [builder, watcher] = [await this.connect(proxy.url()), await this.connect(proxy.url())];
      await step(`Building the Tidbit index on ${this.dataset.table}`, async (update) => {
        const build = timed(() => builder.query(this.createIndex));
        while (!(await Promise.race([build, sleep(250)]))) {
          update(Number((await indexRow(watcher))?.rows ?? 0) / this.dataset.rows);
        }
        this.buildTimes.tidbit = await build;
      });
      return proxy;
    });
  }

  /** A connection through the proxy. */
  proxied(): Promise<pg.Client> {
    return this.once('proxied', async () => this.connect((await this.proxy()).url()));
  }

  async contender(name: 'postgres' | 'btree' | 'duckdb' | 'tidbit'): Promise<Contender> {
    if (name === 'duckdb') return this.once(name, () => this.duckdb());
    if (name === 'tidbit') return tidbitContender(await this.proxied());
    return postgresContender(name, await this.direct(name === 'btree' ? 'btree' : 'public'));
  }

  /** Waits until the index has absorbed every write. */
  async settle(): Promise<void> {
    const client = await this.proxied();
    let row: IndexRow | undefined;
    const caughtUp = async (): Promise<boolean> => {
      row = await indexRow(client);
      return row?.state === 'ready' && Number(row.pending) === 0;
    };
    await until(caughtUp, { timeout: 120_000, what: () => `the index to catch up: ${JSON.stringify(row)}` });
  }

  /** The size of Tidbit's index, and the resident size of its process, in bytes. */
  async memory(): Promise<{ index: number; resident: number }> {
    const { pid } = await this.proxy();
    const kilobytes =
      process.platform === 'linux'
        ? /VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))![1]
        : execFileSync('ps', ['-o', 'rss=', '-p', String(pid)], { encoding: 'utf8' });
    return { index: Number((await indexRow(await this.proxied()))!.bytes), resident: Number(kilobytes) * 1024 };
  }

  /** Closes whatever is open, in reverse order. Anything that is needed again is set up again. */
  async close(): Promise<void> {
    this.parts.clear();
    for (const close of this.closers.splice(0).reverse()) await close();
  }

  private csv(): Promise<string> {
    const path = join(this.directory, `${this.dataset.table}-${this.dataset.rows}.csv`);
    return this.once(path, async () => {
      if (existsSync(path)) return path;
      await step(`Preparing the rows of ${this.dataset.table}`, () => this.dataset.writeCsv(`${path}.part`));
      renameSync(`${path}.part`, path);
      return path;
    });
  }

  private async duckdb(): Promise<Contender> {
    const { table } = this.dataset;
    const csv = await this.csv();
    const instance = await DuckDBInstance.create();
    const connection = await instance.connect();
    this.closers.push(
      () => instance.closeSync(),
      () => connection.closeSync(),
    );
    await step(`Loading ${table} into DuckDB`, () =>
      connection.run(`
        CREATE TABLE ${table} (${columnDefinitions(this.dataset).join(', ')});
        COPY ${table} FROM ${pg.escapeLiteral(csv)} (FORMAT csv, HEADER false)`),
    );
    return duckdbContender(connection);
  }

  private once<T>(part: string, setUp: () => Promise<T>): Promise<T> {
    if (!this.parts.has(part)) this.parts.set(part, setUp());
    return this.parts.get(part) as Promise<T>;
  }
}

async function indexRow(proxied: pg.Client): Promise<IndexRow | undefined> {
  return (await proxied.query<IndexRow>('SHOW tidbit.indexes')).rows[0];
}
