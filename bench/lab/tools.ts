/** pgbench and PgBouncer, from the system's packages. */
import { execFile, spawn } from 'node:child_process';
import { existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { promisify } from 'node:util';
import { serverUser } from '../../test/support/binaries.js';
import { freePort, isRunning, terminate, tether } from '../../test/support/child.js';
import type { Postgres } from '../../test/support/postgres.js';
import { until } from '../../test/support/until.js';

export type Tool = 'pgbench' | 'pgbouncer';

export function findTool(tool: Tool): string | undefined {
  const folders = [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin'];
  return folders.map((folder) => join(folder, tool)).find((path) => existsSync(path));
}

export async function pgbench(args: string[]): Promise<string> {
  const running = promisify(execFile)(findTool('pgbench')!, args, { env: { PATH: process.env.PATH, LC_ALL: 'C' } });
  tether(running.child);
  return (await running).stdout;
}

export interface Load {
  clients: number;
  seconds: number;
  /** pgbench scripts, of which each transaction takes one at random. Without any, its own `select-only`. */
  scripts?: string[];
  /** Transactions a second, if not as many as possible. */
  rate?: number;
}

/** Runs a load, and returns its transactions a second. */
export async function throughput(
  postgres: Postgres,
  url: string,
  { clients, seconds, scripts, rate }: Load,
): Promise<number> {
  const folder = mkdtempSync(join(postgres.directory, 'pgbench-'));
  try {
    const files = scripts?.map((script, index) => {
      writeFileSync(join(folder, `${index}.sql`), `${script};\n`);
      return `--file=${join(folder, `${index}.sql`)}`;
    });
    const limits = [`--client=${clients}`, `--time=${seconds}`, ...(rate ? [`--rate=${rate}`] : [])];
    const output = await pgbench(['--no-vacuum', ...limits, ...(files ?? ['--select-only']), url]);
    const match = /^tps = ([\d.]+)/m.exec(output);
    if (!match) throw new Error(`pgbench reported no rate:\n${output}`);
    return Number(match[1]);
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}

/** PgBouncer in session mode, which like Tidbit gives each client a server connection of its own. */
export async function startPgBouncer(
  postgres: Postgres,
  database: string,
): Promise<{ url: string; stop(): Promise<unknown> }> {
  const port = await freePort();
  const config = join(postgres.directory, 'pgbouncer.ini');
  const lines = [
    '[databases]',
    `${database} = host=127.0.0.1 port=${postgres.port} user=postgres`,
    '[pgbouncer]',
    'listen_addr = 127.0.0.1',
    `listen_port = ${port}`,
    'unix_socket_dir =',
    'auth_type = any',
    'pool_mode = session',
    // A server process is slow until it has touched the shared buffers, so all contenders get new ones for each run.
    'server_lifetime = 0',
  ];
  writeFileSync(config, `${lines.join('\n')}\n`, { mode: 0o644 });
  const child = spawn(findTool('pgbouncer')!, [config], { ...serverUser, stdio: ['ignore', 'ignore', 'pipe'] });
  tether(child);
  let log = '';
  child.stderr.on('data', (chunk) => (log += chunk));
  await until(() => {
    if (!isRunning(child)) throw new Error(`PgBouncer did not start:\n${log}`);
    return log.includes('process up');
  });
  return { url: `postgres://postgres@127.0.0.1:${port}/${database}`, stop: () => terminate(child, 'SIGKILL') };
}
