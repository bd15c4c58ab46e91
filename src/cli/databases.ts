/** What the commands that work on databases have in common. */
import type pg from 'pg';
import { ConfigError } from '../config/config-error.js';
import type { Config, DatabaseConfig } from '../config/config.js';
import { describeUpstream, type Upstream } from '../config/upstream.js';
import { connect } from '../server/connect.js';
import { describeFailure } from '../wire/login/server-address.js';
import { SqlError } from '../wire/sql-error.js';

/** The configured database of that name, or all of them. */
export function chooseDatabases({ databases }: Config, name?: string): DatabaseConfig[] {
  const chosen = databases.filter((database) => name === undefined || database.name === name);
  if (chosen.length > 0) return chosen;
  throw new ConfigError(`database "${name}" is not configured: expected ${databases.map((d) => d.name).join(', ')}`);
}

/** The running proxy as an upstream: its first address, and the login that it uses itself. */
export function throughProxy({ settings }: Config, { name, upstream }: DatabaseConfig): Upstream {
  const [listen] = settings.listen;
  const [, directory, port] = ('path' in listen && /^(.*\/)\.s\.PGSQL\.(\d+)$/.exec(listen.path)) || [];
  const place =
    'path' in listen
      ? { host: directory, port: Number(port) }
      : { host: { '0.0.0.0': '127.0.0.1', '::': '::1' }[listen.host] ?? listen.host, port: listen.port };
  return {
    ...upstream,
    database: name,
    address: { ...place, sslmode: 'prefer', directTls: false, pem: {} },
    channelBinding: false,
  };
}

/** Runs `work` on a connection of its own. A failure is reported in one line, with the database. */
export async function withClient<T>(
  upstream: Upstream,
  work: (client: pg.Client, config: pg.ClientConfig) => Promise<T>,
): Promise<T> {
  try {
    const { client, config } = await connect(upstream);
    return await work(client, config).finally(() => client.end());
  } catch (error) {
    const { detail, hint } = error instanceof SqlError ? error.extra : (error as pg.DatabaseError);
    const lines = [`${describeUpstream(upstream)}: ${describeFailure(error)}`, detail, hint];
    throw new ConfigError(lines.filter(Boolean).join('\n'), { cause: error });
  }
}
