import { spawn } from 'node:child_process';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { terminate, tether } from './child.js';
import { until } from './until.js';

/** The built `tidbit` command. */
export const CLI = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));

export interface ProxyOptions {
  /** The URL of `--upstream`; leave it out if `args` or `env` configure that. */
  upstream?: string;
  /** Further arguments of `tidbit serve`. Without `--listen` it takes a free loopback port. */
  args?: string[];
  env?: NodeJS.ProcessEnv;
  /** Arguments for Node itself, such as `--cpu-prof`. */
  nodeArgs?: string[];
}

/** A line of the proxy's output. One that is not JSON has only `msg`. */
export interface LogRecord {
  msg?: string;
  [key: string]: unknown;
}

export interface Proxy {
  port: number;
  /** Set with `--http`. */
  httpPort?: number;
  pid: number;
  /** Everything it has written so far, to either stream. */
  logs: LogRecord[];
  /** Its exit code, or `null` after a fatal signal. */
  exited: Promise<number | null>;
  /** A URL through the proxy; the role and database are the upstream's unless given. */
  url(role?: string, database?: string): string;
  /** Sends SIGTERM, and returns the exit code. */
  stop(): Promise<number | null>;
  /** Sends SIGKILL. */
  kill(): Promise<void>;
}

/** Starts the real `tidbit serve`, and waits until it listens. It ends with this process at the latest. */
export async function startProxy({ upstream, args = [], env, nodeArgs = [] }: ProxyOptions): Promise<Proxy> {
  const flags = [
    ...(upstream ? ['--upstream', upstream] : []),
    ...(args.includes('--listen') ? [] : ['--listen', '127.0.0.1:0']),
  ];
  const inherited = Object.entries(process.env).filter(([name]) => !/^(PG|TIDBIT_)/.test(name));
  const child = spawn(process.execPath, [...nodeArgs, CLI, 'serve', ...flags, ...args], {
    env: { ...Object.fromEntries(inherited), ...env },
    // Out of reach of the terminal's Ctrl-C, so that the owner decides the order in which servers stop.
    detached: true,
    stdio: ['ignore', 'pipe', 'pipe'],
  });
  tether(child);

  const logs: LogRecord[] = [];
  for (const input of [child.stdout, child.stderr]) {
    createInterface({ input }).on('line', (line) => {
      logs.push(parseLine(line));
      if (process.env.TIDBIT_TEST_LOG) console.error(line);
    });
  }
  let closed = false;
  child.once('close', () => (closed = true));
  const exited = new Promise<number | null>((resolve) => child.once('close', resolve));

  const output = () => logs.map((record) => JSON.stringify(record)).join('\n');
  const listening = await until(
    () => {
      if (closed) throw new Error(`the proxy exited with code ${child.exitCode}:\n${output()}`);
      return logs.find((record) => record.msg === 'listening');
    },
    { what: () => `the proxy to listen:\n${output()}` },
  ).catch(async (error: unknown) => {
    await terminate(child, 'SIGKILL');
    throw error;
  });

  const port = listening.port as number;
  const { username, password, pathname } = new URL(upstream ?? 'postgres://postgres@127.0.0.1/postgres');
  return {
    port,
    httpPort: listening.httpPort as number | undefined,
    pid: child.pid!,
    logs,
    exited,
    url(role, database) {
      const user = role === undefined ? username + (password && `:${password}`) : encodeURIComponent(role);
      return `postgres://${user}@127.0.0.1:${port}${database === undefined ? pathname : `/${encodeURIComponent(database)}`}`;
    },
    stop: () => terminate(child, 'SIGTERM').then(() => exited),
    kill: async () => void (await terminate(child, 'SIGKILL')),
  };
}

function parseLine(line: string): LogRecord {
  try {
    return line.startsWith('{') ? (JSON.parse(line) as LogRecord) : { msg: line };
  } catch {
    return { msg: line };
  }
}
