import { join } from 'node:path';
import type pg from 'pg';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { Shop } from '../clients/shop.js';
import { connect, lastStatement, queryOnce } from '../support/client.js';
import { createDatabase } from '../support/database.js';
import { startPostgres, type Postgres } from '../support/postgres.js';
import { startProxy } from '../support/proxy.js';
import { until } from '../support/until.js';
import { run } from './tool.js';

const shop = new Shop();
let server: Postgres;
let archive: string;

beforeAll(async () => {
  // pg_dump refuses a server newer than itself, and Debian's is 15.
  server = await startPostgres({ version: 14 });
  await shop.open({ server });
  // The restored table will number its columns differently, and the dump will hold marks.
  await shop.observer.query(`ALTER TABLE orders DROP COLUMN note, ADD COLUMN region int DEFAULT 1;
    CREATE INDEX orders_region ON orders USING tidbit (region, lower(email))`);
  await shop.observer.query("UPDATE orders SET status = 'paid' WHERE id % 100 = 0");
  archive = join(server.directory, 'shop.dump');
  await run('pg_dump', ['--format', 'custom', '--file', archive, shop.proxy.url]);
});

afterAll(async () => {
  await shop.close();
  await server?.destroy();
});

const FACETS = 'SELECT status, count(*), sum(total) FROM orders WHERE gift AND region = 1 GROUP BY 1 ORDER BY 1';
const WRITE = "UPDATE orders SET status = 'held' WHERE id < 50";

async function emptyDatabase() {
  const database = await createDatabase({ server });
  onTestFinished(() => database.drop());
  return database.url();
}

async function proxyOf(upstream: string) {
  const proxy = await startProxy({ upstream });
  onTestFinished(() => proxy.kill());
  return proxy.url();
}

async function definitions(client: pg.Client) {
  const { rows } = await client.query('SHOW tidbit.indexes');
  return rows.map(({ name, table, columns }) => `${name} ON ${table} (${columns})`).sort();
}

/** Asserts that a restored database has the original's index and answers, and that the index follows writes. */
async function expectRestored(direct: string, proxy: string) {
  const client = await connect(proxy, { options: '-c tidbit.mode=force' });
  onTestFinished(() => client.end());
  const { rows } = await queryOnce(shop.direct.url, FACETS);
  let last: unknown;
  await until(
    async () => {
      expect((await client.query(FACETS)).rows).toEqual(rows);
      return (last = await lastStatement(client)).route === 'aggregate';
    },
    { what: () => `the aggregate route, not ${JSON.stringify(last)}` },
  );

  expect(await definitions(client)).toEqual(await definitions(shop.observer));

  await queryOnce(direct, WRITE);
  expect((await client.query(FACETS)).rows).toEqual((await queryOnce(direct, FACETS)).rows);
  expect(await lastStatement(client)).toMatchObject({ route: 'aggregate' });
}

test.each(['--column-inserts', '--quote-all-identifiers'])(
  'pg_dump %s writes the same through the proxy',
  async (flag) => {
    const dump = async (url: string) => {
      const { stdout } = await run('pg_dump', ['--schema', 'public', flag, url]);
      // Each dump makes up a key for this pair of psql commands.
      return stdout.replace(/^\\(un)?restrict .*$/gm, '');
    };
    const direct = await dump(shop.direct.url);
    expect(direct).toContain('zoë');
    expect(await dump(shop.proxy.url)).toBe(direct);
  },
);

test('a proxy that starts on a restored database builds its indexes', async () => {
  const direct = await emptyDatabase();
  await run('pg_restore', ['--exit-on-error', '--dbname', direct, archive]);
  await expectRestored(direct, await proxyOf(direct));
});

test.each(['--jobs=2', '--single-transaction'])('pg_restore %s through a running proxy', async (flag) => {
  const direct = await emptyDatabase();
  const proxy = await proxyOf(direct);
  await run('pg_restore', ['--exit-on-error', flag, '--dbname', proxy, archive]);
  await expectRestored(direct, proxy);
});

test('psql loads a plain dump through a running proxy', async () => {
  const direct = await emptyDatabase();
  const proxy = await proxyOf(direct);
  const { stdout } = await run('pg_dump', ['--no-owner', '--no-privileges', shop.proxy.url]);
  await run('psql', ['--no-psqlrc', '--set', 'ON_ERROR_STOP=1', proxy], stdout);
  await expectRestored(direct, proxy);
});

test('pg_restore --clean through a proxy that already holds the indexes', async () => {
  const direct = await emptyDatabase();
  await run('pg_restore', ['--exit-on-error', '--dbname', direct, archive]);
  const proxy = await proxyOf(direct);
  await expectRestored(direct, proxy);

  await run('pg_restore', ['--exit-on-error', '--clean', '--if-exists', '--dbname', proxy, archive]);
  await expectRestored(direct, proxy);
});
