import pg from 'pg';
import { clientConfig, type Upstream } from '../config/upstream.js';
import { encryptionAttempts } from '../wire/login/server-address.js';

/**
 * Logs in with the proxy's own role, and also returns the configuration that worked. node-postgres knows nothing of
 * `sslmode=prefer` and `allow`, so this is where they are settled.
 */
export async function connect(upstream: Upstream): Promise<{ client: pg.Client; config: pg.ClientConfig }> {
  const failures: unknown[] = [];
  for (const encrypt of encryptionAttempts(upstream.address)) {
    const config = clientConfig(upstream, encrypt);
    // Given no password, pg would look for one by rules of its own.
    const client = new pg.Client({ ...config, password: config.password ?? missingPassword });
    client.on('error', () => {});
    try {
      await client.connect();
      // pg has hidden the TLS key of `config` from copying, which would lose it on the way to a worker.
      return { client, config: clientConfig(upstream, encrypt) };
    } catch (error) {
      client.connection.stream.destroy();
      if (error instanceof pg.DatabaseError && error.code !== '28000') throw error;
      failures.push(error);
    }
  }
  throw failures.find((error) => error instanceof pg.DatabaseError) ?? failures.at(-1);
}

function missingPassword(): never {
  const message = 'the server asks for a password: put it in the URL, in PGPASSWORD or in ~/.pgpass';
  throw Object.assign(new pg.DatabaseError(message, 0, 'error'), { code: '28P01' });
}

/** The configuration for node-postgres that reaches `upstream` now. */
export async function workingConfig(upstream: Upstream): Promise<pg.ClientConfig> {
  const { client, config } = await connect(upstream);
  await client.end();
  return config;
}

/** Whether the server was reached and turned down the role, its password or the database. */
export function isRefusal(error: unknown): boolean {
  return error instanceof pg.DatabaseError && /^(28|3D|42501)/.test(error.code ?? '');
}
