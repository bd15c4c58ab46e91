import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import postgres from 'postgres';
import { expect, test } from 'vitest';
import { until } from '../support/until.js';
import { useClients, useShop } from './shop.js';

const shop = useShop();
// With one connection, queries that are not awaited in turn share a pipeline.
const same = useClients(
  shop,
  ({ url }) => postgres(url, { max: 1 }),
  (sql) => sql.end(),
);

/** A result also carries its connection's process id and the name of its statement. */
async function rows(query: PromiseLike<Iterable<unknown>>) {
  return [...(await query)];
}

test('prepared statements, which are described before they are bound', () =>
  same({ rows: 7, aggregate: 7 }, async (sql) => {
    const results = [];
    for (let quantity = 1; quantity <= 7; quantity++) {
      const where = sql`quantity = ${quantity} AND status IN ${sql(['new', 'paid'])} AND gift = ${true}
        AND placed_at > ${new Date('2024-06-01')} AND channel = ANY(${['web', 'phone']})`;
      results.push(await rows(sql`SELECT * FROM orders WHERE ${where} ORDER BY note, id`));
      results.push(
        await rows(sql`SELECT status, count(*), avg(total) FROM orders WHERE ${where} GROUP BY 1 ORDER BY 1`),
      );
    }
    return results;
  }));

test('unprepared and simple queries', () =>
  same({ aggregate: 2 }, async (sql) => [
    await rows(sql.unsafe('SELECT count(*) FROM orders WHERE email LIKE $1', ["o'hara%"])),
    await rows(sql`SELECT max(placed_at) FROM orders WHERE status IS NULL`.simple()),
  ]));

test('the description of a statement', () =>
  same({}, async (sql) => {
    const { types, columns } = await sql`SELECT status, count(*) FROM orders WHERE total > ${1} GROUP BY 1`.describe();
    return { types, columns: columns.map(({ name, type, table, number }) => ({ name, type, table, number })) };
  }));

test('a pipeline of reads', () =>
  same({ rows: 20, aggregate: 20 }, (sql) =>
    Promise.all(
      Array.from({ length: 20 }, (_, n) => [
        rows(sql`SELECT id FROM orders WHERE quantity = ${n} AND gift ORDER BY total DESC, id LIMIT ${5}`),
        rows(sql`SELECT count(*) FROM orders WHERE quantity = ${n}`),
      ]).flat(),
    ),
  ));

test('a pipelined transaction reads its own writes', async () => {
  const results = await same({ aggregate: 6 }, (sql) =>
    sql
      .begin((sql) => {
        const count = () => sql`SELECT count(*)::int FROM orders WHERE status = ${'held'}`;
        return [20001, 20002, 20003].flatMap((id) => [
          sql`INSERT INTO orders ${sql({ id, status: 'held' })}`,
          count(),
          sql`DELETE FROM orders WHERE id = ${id}`,
          count(),
        ]);
      })
      .then((results) => results.flat()),
  );
  expect(results.map(({ count }) => count)).toEqual([1, 0, 1, 0, 1, 0]);
});

test('a savepoint that fails leaves the transaction usable', () =>
  same({ aggregate: 2 }, (sql) =>
    sql.begin(async (sql) => {
      const results = [];
      await sql
        .savepoint(async (sql) => {
          await sql`DELETE FROM orders WHERE quantity = ${4}`;
          results.push(await rows(sql`SELECT count(*) FROM orders WHERE quantity < ${5}`));
          await sql`INSERT INTO orders (id) VALUES (1)`;
        })
        .catch((error) => results.push(error.code));
      return [...results, await rows(sql`SELECT count(*) FROM orders WHERE quantity < ${5}`)];
    }),
  ));

test('cursors, read to the end and left early', () =>
  same({ rows: 2 }, async (sql) => {
    const pieces = [];
    const cursor = () => sql`SELECT * FROM orders WHERE customer_id = ${7} ORDER BY note, id`.cursor(30);
    for await (const piece of cursor()) pieces.push([...piece]);
    for await (const piece of cursor()) {
      pieces.push([...piece]);
      break;
    }
    return pieces;
  }));

test('COPY in and out', async () => {
  const csv = await same({ rows: 1 }, async (sql) => {
    await pipeline(
      Readable.from(['20001\theld\n', '20002\theld\n']),
      await sql`COPY orders (id, status) FROM STDIN`.writable(),
    );
    const out =
      await sql`COPY (SELECT id, status FROM orders WHERE status = 'held' ORDER BY id) TO STDOUT CSV`.readable();
    const csv = await text(out);
    await sql`DELETE FROM orders WHERE id > 20000`;
    return csv;
  });
  expect(csv).toBe('20001,held\n20002,held\n');
});

test('LISTEN hears what an accelerated statement sends', async () => {
  const heard = await same({ rows: 1 }, async (sql) => {
    const heard: string[] = [];
    const { unlisten } = await sql.listen('orders', (id) => heard.push(id));
    const sent =
      await sql`SELECT pg_notify('orders', id::text) FROM orders WHERE customer_id = ${3} AND quantity = ${3}`;
    await sql.notify('orders', 'end');
    await until(() => heard.includes('end'));
    await unlisten();
    expect(heard).toHaveLength(sent.length + 1);
    return heard.sort();
  });
  expect(heard.length).toBeGreaterThan(1);
});

test('a prepared statement follows a migration of its table', async () => {
  const find = (sql: postgres.Sql) =>
    rows(sql`SELECT * FROM orders WHERE customer_id = ${5} AND quantity = ${5} ORDER BY note, id`);
  await same({ rows: 1 }, find);
  await shop.alterOrders('ADD COLUMN rating int DEFAULT 3');
  // The driver prepares it anew when Postgres says that the result type has changed.
  expect(await same({ 'invalid-statement': 1, rows: 1 }, find)).toContainEqual(expect.objectContaining({ rating: 3 }));
  await shop.alterOrders('DROP COLUMN rating');
});
