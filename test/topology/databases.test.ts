import { beforeAll, expect, test } from 'vitest';
import { until } from '../support/until.js';
import { BOTH_ROUTES, createIndex, createTable, indexesOf, Pair, Site } from './site.js';

const site = new Site();
let shop: Pair, crm: Pair, other: Pair;

beforeAll(async () => {
  const [first, unlisted, server] = await Promise.all([site.database(), site.database(), site.server()]);
  const file = `
    upstream = "${first.url()}"
    max-memory = "12MB"

    [databases.crm]
    upstream = "${server.url()}"
    tables = ["t", "public.wide"]`;
  const proxy = await site.proxy({ args: ['--config', site.file('tidbit.toml', file)] });
  const pair = async (name: string, url: string) =>
    new Pair(await site.client(proxy.url('postgres', name)), await site.client(url));
  [shop, crm, other] = await Promise.all([
    pair(first.name, first.url()),
    pair('crm', server.url()),
    pair(unlisted.name, unlisted.url()),
  ]);
  await Promise.all([shop, crm, other].map(({ direct }, at) => direct.query(createTable('t', 1000 * (at + 1)))));
});

test('databases on two servers keep tables and indexes of the same name apart', async () => {
  await shop.proxied.query(createIndex('t'));
  expect(await indexesOf(crm.proxied)).toEqual([]);
  expect(await crm.routes('t')).toEqual(['no-indexed-table', 'no-indexed-table']);

  await crm.proxied.query(createIndex('t'));
  await shop.direct.query('UPDATE t SET a = 3 WHERE id < 50');
  await crm.direct.query('DELETE FROM t WHERE id < 50');
  expect(await Promise.all([shop.routes('t'), crm.routes('t')])).toEqual([BOTH_ROUTES, BOTH_ROUTES]);

  await shop.proxied.query('DROP INDEX t_bits');
  expect(await crm.routes('t')).toEqual(BOTH_ROUTES);
});

test('another database of the upstream passes through, and is left as it is', async () => {
  expect((await other.proxied.query('SELECT count(*) FROM t')).rows).toEqual([{ count: '3000' }]);
  await expect(other.proxied.query(createIndex('t'))).rejects.toThrow('access method "tidbit" does not exist');
  expect((await other.direct.query(`SELECT FROM pg_namespace WHERE nspname = 'tidbit'`)).rowCount).toBe(0);
});

test("a database's `tables` binds that database alone", async () => {
  for (const { proxied } of [shop, crm]) {
    await proxied.query(createTable('u'));
    await proxied.query(createIndex('u'));
  }
  expect(await shop.routes('u')).toEqual(BOTH_ROUTES);
  expect(await crm.routes('u')).toEqual(['not-ready', 'not-ready']);
});

test('the databases share one limit on memory', async () => {
  const columns = Array.from({ length: 16 }, (_, at) => `c${at}`);
  const noise = columns.map((name, at) => `hashint8extended(g, ${at}) AS ${name}`);
  const create = `CREATE TABLE wide AS SELECT ${noise} FROM generate_series(1, 50000) g; ANALYZE wide`;
  const index = `CREATE INDEX wide_bits ON wide USING tidbit (${columns})`;
  await Promise.all([shop, crm].map(({ direct }) => direct.query(create)));

  await shop.proxied.query(index);
  await expect(crm.proxied.query(index)).rejects.toMatchObject({
    detail: expect.stringMatching(/out of index memory/i),
  });

  await shop.proxied.query('DROP INDEX wide_bits');
  await crm.proxied.query('DROP INDEX IF EXISTS wide_bits');
  await crm.proxied.query(index.replace('INDEX', 'INDEX CONCURRENTLY'));
  await until(async () => (await crm.same('SELECT count(*) FROM wide WHERE c1 > 0')).route === 'aggregate');
});
