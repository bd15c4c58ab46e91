import { execFile, spawn, type ChildProcess } from 'node:child_process';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import {
  defaultVersion,
  findBinaries,
  pathsUnder,
  serverUser,
  serverUserCanRead,
  type MajorVersion,
} from './binaries.js';
import { afterExit, freePort, isRunning, terminate, tether } from './child.js';
import { until } from './until.js';

export interface PostgresOptions {
  /** 18, unless `TIDBIT_TEST_POSTGRES` says 14. */
  version?: MajorVersion;
  settings?: Record<string, string | number>;
  /** Lines of `pg_hba.conf`, ahead of those that trust everyone on loopback. */
  hba?: string[];
  /** Files to put in the data directory, such as `server.key` or `standby.signal`. */
  files?: Record<string, string | Buffer>;
  /** A stopped server whose data this one starts from: a backup, or the seed of a standby. */
  copyOf?: Postgres;
  /** A data directory to use, initialised if it is new, and left in place at the end. */
  dataDirectory?: string;
}

const SETTINGS = {
  listen_addresses: '127.0.0.1',
  fsync: 'off',
  max_connections: 300,
  max_prepared_transactions: 20,
  timezone: 'UTC',
  // These segments go with the data directory, whereas POSIX ones would stay behind after a kill.
  dynamic_shared_memory_type: 'mmap',
};

const TRUST = ['all', 'replication'].flatMap((database) => [
  `local ${database} all trust`,
  `host ${database} all 127.0.0.1/32 trust`,
]);

/** A real server on a loopback port, with the superuser `postgres`, UTF8, and the C locale. */
export class Postgres {
  readonly version: MajorVersion;
  /** A temporary folder that holds the Unix socket, and that the server's user may write. */
  readonly directory: string;
  readonly dataDirectory: string;
  port = 0;

  private readonly binaries: string;
  private readonly keepDirectory: () => void;
  private child?: ChildProcess;

  constructor(private readonly options: PostgresOptions) {
    this.version = options.version ?? defaultVersion();
    this.directory = fs.mkdtempSync(join(serverUserCanRead(tmpdir()) ? tmpdir() : '/tmp', 'tidbit-pg-'));
    // The server is being shut down at the same moment, and may still write a file or two.
    this.keepDirectory = afterExit('rm -rf "$1"; sleep 1; rm -rf "$1"', this.directory);
    this.dataDirectory = resolve(options.dataDirectory ?? join(this.directory, 'data'));
    handOver(this.directory);
    this.binaries = findBinaries(this.version, this.directory);
  }

  get pid(): number | undefined {
    return this.child?.pid;
  }

  url(database = 'postgres', role = 'postgres'): string {
    return `postgres://${encodeURIComponent(role)}@127.0.0.1:${this.port}/${encodeURIComponent(database)}`;
  }

  /** What the server has logged since it last started. */
  log(): string {
    return fs.readFileSync(join(this.directory, 'log'), 'utf8');
  }

  /** Creates the data directory, and starts the server for the first time. */
  async initialise(): Promise<void> {
    const { copyOf, files, hba = [] } = this.options;
    if (copyOf) fs.cpSync(copyOf.dataDirectory, this.dataDirectory, { recursive: true });
    fs.mkdirSync(this.dataDirectory, { recursive: true });
    if (!fs.existsSync(join(this.dataDirectory, 'PG_VERSION'))) await this.initdb();
    fs.chmodSync(this.dataDirectory, 0o700);
    for (const [name, content] of Object.entries({ 'pg_hba.conf': [...hba, ...TRUST, ''].join('\n'), ...files })) {
      fs.writeFileSync(join(this.dataDirectory, name), content, { mode: 0o600 });
    }
    handOver(this.dataDirectory);

    for (let attempt = 1; ; attempt++) {
      this.port = await freePort();
      try {
        return await this.start();
      } catch (error) {
        if (attempt === 5 || !this.log().includes('Address already in use')) throw error;
      }
    }
  }

  /** Starts a stopped or crashed server on the same port, and waits until it accepts connections. */
  async start(): Promise<void> {
    const settings = { ...SETTINGS, unix_socket_directories: this.directory, ...this.options.settings };
    const lines = Object.entries(settings).map(
      ([name, value]) => `${name} = '${`${value}`.replace(/['\\]/g, '$&$&')}'`,
    );
    // In the file and not on the command line, so that ALTER SYSTEM can override them.
    fs.writeFileSync(join(this.dataDirectory, 'postgresql.conf'), `${lines.join('\n')}\n`);

    const log = fs.openSync(join(this.directory, 'log'), 'w');
    const child = spawn(join(this.binaries, 'postgres'), ['-D', this.dataDirectory, '-p', String(this.port)], {
      ...this.spawnOptions(),
      detached: true,
      stdio: ['ignore', log, log],
    });
    fs.closeSync(log);
    tether(child, 'QUIT');
    this.child = child;
    await until(
      () => {
        if (!isRunning(child)) throw new Error(`Postgres did not start:\n${this.log()}`);
        return /ready to accept (read.only )?connections/.test(this.log());
      },
      { timeout: 120_000, what: () => `Postgres to start:\n${this.log()}` },
    );
  }

  /** A fast, clean shutdown. The data stays. */
  async stop(): Promise<void> {
    if (this.child) await terminate(this.child, 'SIGINT');
  }

  /** Ends every process without a checkpoint, so that the next start runs crash recovery. */
  async crash(): Promise<void> {
    if (this.child) await terminate(this.child, 'SIGQUIT');
  }

  async restart(): Promise<void> {
    await this.stop();
    await this.start();
  }

  /** Ends the server and removes its temporary files. */
  async destroy(): Promise<void> {
    await (this.options.dataDirectory ? this.stop() : this.crash());
    fs.rmSync(this.directory, { recursive: true, force: true });
    this.keepDirectory();
  }

  private async initdb(): Promise<void> {
    if (fs.readdirSync(this.dataDirectory).length > 0) {
      throw new Error(`${this.dataDirectory} is neither empty nor a data directory`);
    }
    handOver(this.dataDirectory);
    const args = ['-D', this.dataDirectory, '-U', 'postgres', '-A', 'trust', '-E', 'UTF8', '--locale=C', '--no-sync'];
    await promisify(execFile)(join(this.binaries, 'initdb'), args, this.spawnOptions());
  }

  /** The environment is bare, so that the caller's `PG*` and locale variables change nothing. */
  private spawnOptions() {
    return { ...serverUser, cwd: this.directory, env: { PATH: process.env.PATH, LC_ALL: 'C' } };
  }
}

function handOver(folder: string): void {
  const { uid, gid } = serverUser;
  if (uid !== undefined && gid !== undefined) for (const path of pathsUnder(folder)) fs.lchownSync(path, uid, gid);
}

/** Starts a server of the caller's own. It ends with `destroy()`, or at the latest with this process. */
export async function startPostgres(options: PostgresOptions = {}): Promise<Postgres> {
  const server = new Postgres(options);
  try {
    await server.initialise();
  } catch (error) {
    await server.destroy();
    throw error;
  }
  return server;
}
