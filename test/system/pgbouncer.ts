import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { freePort, isRunning, terminate } from '../support/child.js';
import { until } from '../support/until.js';
import { Tool } from './tool.js';

export interface PgBouncer {
  url: string;
  stop(): Promise<void>;
}

/** Starts PgBouncer on a loopback port, in front of one database and in transaction mode. */
export async function startPgBouncer(to: { port: number; database: string }, poolSize: number): Promise<PgBouncer> {
  const port = await freePort();
  const directory = mkdtempSync(join(tmpdir(), 'tidbit-pgbouncer-'));
  const file = join(directory, 'pgbouncer.ini');
  const lines = [
    '[databases]',
    `${to.database} = host=127.0.0.1 port=${to.port} user=postgres`,
    '[pgbouncer]',
    'listen_addr = 127.0.0.1',
    `listen_port = ${port}`,
    'unix_socket_dir =',
    'auth_type = any',
    'pool_mode = transaction',
    `default_pool_size = ${poolSize}`,
    // It refuses to run as root.
    ...(process.getuid?.() === 0 ? ['user = nobody'] : []),
  ];
  writeFileSync(file, `${lines.join('\n')}\n`);

  const { child, output } = new Tool('pgbouncer', [file]);
  await until(() => {
    if (!isRunning(child)) throw new Error(`PgBouncer did not start: ${output.stderr}`);
    return output.stderr.includes('process up');
  }).finally(() => rmSync(directory, { recursive: true }));
  return {
    url: `postgres://postgres@127.0.0.1:${port}/${to.database}`,
    stop: async () => void (await terminate(child, 'SIGKILL')),
  };
}
