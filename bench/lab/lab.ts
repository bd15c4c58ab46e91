import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { InvalidArgumentError } from 'commander';
import { serverUserCanRead } from '../../test/support/binaries.js';
import { queryOnce } from '../../test/support/client.js';
import { startPostgres, type Postgres } from '../../test/support/postgres.js';
import type { ProxyOptions } from '../../test/support/proxy.js';
import type { Dataset } from '../workloads/workload.js';
import { step } from './progress.js';
import { Answers } from './race.js';
import { Site } from './site.js';

export interface LabOptions {
  /** The bytes of tables and indexes that `shared_buffers` must hold. */
  dataBytes: number;
  /** A folder in which loaded data stays for the next run. */
  keep?: string;
  proxy?: ProxyOptions;
}

const MIN_ROWS = 10_000;

/** Reads the option `--rows`: 200000, 200k or 5m. */
export function parseRows(text: string): number {
  const match = /^(\d+)([km]?)$/i.exec(text);
  const rows = match ? Number(match[1]) * { '': 1, k: 1e3, m: 1e6 }[match[2].toLowerCase()]! : NaN;
  if (rows >= MIN_ROWS) return rows;
  throw new InvalidArgumentError(`Give at least ${MIN_ROWS}, as in 200000, 200k or 5m.`);
}

/** A fair set-up for Postgres. Parallel query and autovacuum are on, as they are by default. */
export function postgresSettings(dataBytes: number): Record<string, string> {
  const megabytes = Math.ceil(dataBytes / 2 ** 20) + 128;
  return {
    shared_buffers: `${megabytes}MB`,
    effective_cache_size: `${Math.max(2 * megabytes, 4096)}MB`,
    work_mem: '64MB',
    maintenance_work_mem: '512MB',
    random_page_cost: '1.1',
    fsync: 'off',
    wal_level: 'minimal',
    max_wal_senders: '0',
    max_wal_size: '4GB',
    // A container's /dev/shm is often too small for a parallel hash join.
    dynamic_shared_memory_type: process.platform === 'linux' ? 'sysv' : 'posix',
  };
}

/** A Postgres server, and the datasets in it. */
export class Lab {
  /** For work that belongs to none of its sites. */
  readonly answers = new Answers();
  private readonly sites = new Map<string, Site>();

  constructor(
    readonly postgres: Postgres,
    private readonly options: LabOptions,
  ) {}

  /** How many answers have been found equal to another contender's. */
  get answersCompared(): number {
    return [...this.sites.values()].reduce((sum, site) => sum + site.answers.compared, this.answers.compared);
  }

  /** The dataset's site. A `scratch` one starts from nothing, for work that changes the data. */
  async site(dataset: Dataset, { scratch = false, database = `${dataset.table}_${dataset.rows}` } = {}): Promise<Site> {
    const known = this.sites.get(database);
    if (known) return known;
    const administer = (sql: string) => queryOnce(this.postgres.url(), sql);
    if (scratch) await administer(`DROP DATABASE IF EXISTS ${database}`);
    const { rowCount } = await administer(`SELECT FROM pg_database WHERE datname = '${database}'`);
    if (rowCount === 0) await administer(`CREATE DATABASE ${database}`);

    const { keep = this.postgres.directory, proxy = {} } = this.options;
    const site = new Site(this.postgres, database, dataset, keep, proxy);
    this.sites.set(database, site);
    return site;
  }

  async close(): Promise<void> {
    await Promise.allSettled([...this.sites.values()].map((site) => site.close()));
    await this.postgres.destroy();
  }
}

/**
 * Runs a program with a lab, which is cleared away however the program ends. `interrupted` settles on Ctrl-C, and
 * work that is still under way is then abandoned. A failure is reported in a line, and in the exit code.
 */
export async function withLab(
  options: LabOptions,
  work: (lab: Lab, interrupted: Promise<void>) => Promise<void>,
): Promise<never> {
  const interrupted = new Promise<void>((resolve) => {
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => resolve());
  });
  let lab: Lab | undefined;
  try {
    lab = new Lab(await step('Starting PostgreSQL', () => startServer(options)), options);
    // A turn of the event loop lets work that waits for the interruption end in its own way.
    const abandoned = interrupted.then(() => new Promise<number>((resolve) => setImmediate(resolve, 130)));
    process.exitCode = await Promise.race([work(lab, interrupted).then(() => 0), abandoned]);
  } catch (error) {
    console.error(`error: ${error instanceof Error ? error.message : String(error)}`);
    process.exitCode = 1;
  }
  await lab?.close();
  process.exit();
}

function startServer({ dataBytes, keep }: LabOptions): Promise<Postgres> {
  if (keep) {
    mkdirSync(keep, { recursive: true });
    if (!serverUserCanRead(keep)) throw new Error(`Postgres runs as the user nobody, who cannot enter ${keep}`);
  }
  return startPostgres({ settings: postgresSettings(dataBytes), dataDirectory: keep && join(keep, 'postgres') });
}
