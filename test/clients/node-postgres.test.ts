import pg from 'pg';
import Cursor from 'pg-cursor';
import { expect, test } from 'vitest';
import { useClients, useShop } from './shop.js';

const same = useClients(
  useShop(),
  ({ url }) => new pg.Pool({ connectionString: url, max: 4 }),
  (pool) => pool.end(),
);

const PAID = 'SELECT * FROM orders WHERE status = $1 AND quantity = $2 ORDER BY note, id';
const COUNT = 'SELECT count(*), sum(total) FROM orders WHERE status = $1 AND quantity = $2';

async function session<T>(pool: pg.Pool, work: (client: pg.PoolClient) => Promise<T>): Promise<T> {
  const client = await pool.connect();
  try {
    return await work(client);
  } finally {
    client.release();
  }
}

async function visible(result: Promise<pg.QueryResult>) {
  const { command, rowCount, fields, rows } = await result;
  return { command, rowCount, fields, rows };
}

test('dates, arrays, booleans and bigints as parameters', () =>
  same({ rows: 1 }, (pool) =>
    visible(
      pool.query(
        `SELECT * FROM orders
         WHERE placed_at >= $1 AND ship_on < $2 AND channel = ANY($3) AND gift = $4 AND id > $5 AND total < $6
         ORDER BY note, id`,
        [new Date('2024-03-01T12:00:00.5Z'), new Date(2024, 2, 1), ['web', 'store'], true, 5n, 250.5],
      ),
    ),
  ));

test('named statements, past the point where Postgres may take a generic plan', () =>
  same({ rows: 8, aggregate: 8 }, async (pool) => {
    const results = [];
    for (let quantity = 1; quantity <= 8; quantity++) {
      results.push(await visible(pool.query({ name: 'paid', text: PAID, values: ['paid', quantity] })));
      results.push(await visible(pool.query({ name: 'count', text: COUNT, values: ['paid', quantity] })));
    }
    return results;
  }));

test('a search page whose queries share the pool', () =>
  same({ rows: 1, aggregate: 4 }, (pool) => {
    const where = 'WHERE ($1::text IS NULL OR status = $1) AND email ILIKE $2';
    const run = (sql: string) => visible(pool.query(sql, [null, '%ZOë1%']));
    return Promise.all([
      run(`SELECT id, email FROM orders ${where} ORDER BY placed_at DESC LIMIT 20 OFFSET 20`),
      run(`SELECT count(*)::int AS n FROM orders ${where}`),
      ...['status', 'channel', 'gift'].map((facet) =>
        run(`SELECT ${facet} AS value, count(*) AS n FROM orders ${where} GROUP BY 1 ORDER BY n DESC, 1`),
      ),
    ]);
  }));

test('pg-cursor reads rows and groups in pieces', () =>
  same({ rows: 1, aggregate: 1 }, (pool) =>
    session(pool, async (client) => {
      const pieces = [];
      const groups =
        'SELECT customer_id, count(*) FROM orders WHERE status = $1 AND quantity = $2 GROUP BY 1 ORDER BY 1';
      for (const sql of [PAID, groups]) {
        const cursor = client.query(new Cursor(sql, ['paid', 3]));
        for (let piece; (piece = await cursor.read(25)).length > 0;) pieces.push(piece);
      }
      expect(pieces.length).toBeGreaterThan(4);
      return pieces;
    }),
  ));

test('pg-cursor closed early, in a transaction and outside', () =>
  same({ rows: 2, aggregate: 2 }, (pool) =>
    session(pool, async (client) => {
      const results = [];
      for (const command of ['BEGIN', 'COMMIT']) {
        await client.query(command);
        const cursor = client.query(new Cursor(PAID, ['new', 2]));
        results.push(await cursor.read(5));
        await cursor.close();
        results.push(await visible(client.query(COUNT, ['new', 2])));
      }
      return results;
    }),
  ));

test('a transaction sees its own writes, and not those that it took back', async () => {
  const counts = await same({ aggregate: 3 }, (pool) =>
    session(pool, async (client) => {
      const count = async () => (await client.query(COUNT, ['held', 1])).rows[0].count;
      await client.query('BEGIN');
      await client.query("UPDATE orders SET status = 'held' WHERE id = $1", [20]);
      await client.query('SAVEPOINT more');
      await client.query("UPDATE orders SET status = 'held' WHERE id = $1", [40]);
      const both = await count();
      await client.query('ROLLBACK TO more');
      const one = await count();
      await client.query('ROLLBACK');
      return [both, one, await count()];
    }),
  );
  expect(counts).toEqual(['2', '1', '0']);
});

test('a bad parameter gets the error of Postgres, and the pool goes on', async () => {
  const [error] = await same({ 'invalid-statement': 1, aggregate: 1 }, async (pool) => [
    await pool.query(COUNT, ['paid', 'many']).catch((error) => ({ ...error, message: error.message })),
    await visible(pool.query(COUNT, ['paid', 1])),
  ]);
  expect(error.code).toBe('22P02');
});
