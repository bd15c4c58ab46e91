import pg from 'pg';
import { stringify } from 'smol-toml';
import { beforeAll, expect, test } from 'vitest';
import { coordinatorDdl } from '../../src/grid/coordinator-ddl.js';
import { parseGrid } from '../../src/grid/grid-file.js';
import { outcome } from '../support/client.js';
import { docExamples } from '../support/doc-examples.js';
import { Site, valueOf } from './site.js';

const PASSWORD = `it's \\ secret`;
const COLUMNS = 'id bigint, region text, status text, product integer, total numeric(8, 2)';
const ROWS = `
  SELECT g, (ARRAY['fr', 'de', 'us', 'ca'])[1 + g % 4], (ARRAY['new', 'paid', 'sent'])[1 + g % 3], g % 50, g % 997 / 4.0
  FROM generate_series(1, 3000) g`;

const site = new Site();
let coordinator: pg.Client;
/** The same rows in plain tables, in the schema `plain`. */
let oracle: pg.Client;
let nodes: { name: string; url: string; direct: pg.Client; proxied: pg.Client }[];

/** Runs the printed DDL as psql would, with the variables filled in. */
async function install(create: string, bounds: object[]): Promise<void> {
  const node = nodes.map(({ name, url }, at) => ({ name, url: `${url}?options=-ctidbit.mode=force`, ...bounds[at] }));
  const ddl = coordinatorDdl(await parseGrid(stringify({ create, node }), 'grid.toml'));
  await coordinator.query(ddl.replace(/:'password_\d'/g, pg.escapeLiteral(PASSWORD)));
}

/** Creates a table with an index on each node. */
async function createOnNodes(table: string, columns: string, indexed: string): Promise<void> {
  for (const { proxied } of nodes) {
    await proxied.query(`CREATE TABLE ${table} (${columns}); GRANT ALL ON ${table} TO PUBLIC`);
    await proxied.query(`CREATE INDEX ON ${table} USING tidbit (${indexed})`);
  }
}

beforeAll(async () => {
  const [home, east, west] = await Promise.all([
    site.database(),
    site.database(),
    site.server({ hba: ['host all app 127.0.0.1/32 scram-sha-256'] }),
  ]);
  nodes = await Promise.all(
    Object.entries({ east: east.url(), west: west.url() }).map(async ([name, upstream]) => {
      const proxy = await site.proxy({ upstream });
      const [direct, proxied] = [await site.client(upstream), await site.client(proxy.url())];
      return { name, url: proxy.url(name === 'west' ? 'app' : 'postgres'), direct, proxied };
    }),
  );
  await nodes[1].direct.query(`CREATE ROLE app LOGIN PASSWORD ${pg.escapeLiteral(PASSWORD)}`);
  await createOnNodes('orders', COLUMNS, 'id, region, status, product, total');

  coordinator = await site.client(home.url());
  await install(`CREATE TABLE orders (${COLUMNS}) PARTITION BY LIST (region)`, [
    { values: ['fr', 'de'] },
    { default: true },
  ]);
  await coordinator.query(`INSERT INTO orders ${ROWS}; ANALYZE orders`);
  // The DDL's setting is for new connections.
  [coordinator, oracle] = [await site.client(home.url()), await site.client(home.url())];
  await oracle.query(`
    CREATE SCHEMA plain; SET search_path = plain, public; CREATE TABLE orders (${COLUMNS}); INSERT INTO orders ${ROWS}`);
});

/** How many statements each node's proxy has accelerated so far, by route. */
function counters(): Promise<Record<string, number>[]> {
  return Promise.all(
    nodes.map(async ({ proxied }) => {
      const { rows } = await proxied.query('SHOW tidbit.stats');
      return Object.fromEntries(rows.map(({ route, count }) => [route, Number(count)]));
    }),
  );
}

/** Asserts the plain tables' answer, and returns what each node accelerated for it, such as `1 rows`. */
async function routes(text: string, values?: unknown[]): Promise<string[]> {
  const want = await outcome(oracle, { text, values });
  expect(want, text).toHaveProperty('rows.0');
  const before = await counters();
  expect(await outcome(coordinator, { text, values }), text).toHaveProperty('rows', (want as { rows: string[] }).rows);
  return (await counters()).map((after, at) =>
    ['rows', 'aggregate']
      .flatMap((route) =>
        after[route] > (before[at][route] ?? 0) ? `${after[route] - (before[at][route] ?? 0)} ${route}` : [],
      )
      .join(', '),
  );
}

async function planOf(sql: string): Promise<string> {
  return JSON.stringify((await coordinator.query(`EXPLAIN (VERBOSE, COSTS OFF) ${sql}`)).rows);
}

test('a filter is appended asynchronously, from the rows route', async () => {
  const sql = `SELECT id, total FROM orders WHERE product = ANY ('{1,2}'::integer[]) AND status <> 'new'`;
  expect((await planOf(sql)).match(/Async Foreign Scan/g)).toHaveLength(2);
  expect(await routes(sql)).toEqual(['1 rows', '1 rows']);
  expect(await routes('SELECT id FROM orders WHERE product > $1 AND status = $2', [45, 'paid'])).toEqual([
    '1 rows',
    '1 rows',
  ]);
});

test('an aggregate by the partition key is appended asynchronously, from the aggregate route', async () => {
  const sql = `SELECT region, status, count(*), sum(total), avg(product), max(id) FROM orders WHERE product < 20 GROUP BY 1, 2`;
  expect((await planOf(sql)).match(/Async Foreign Scan.{0,400}?Aggregate on/g)).toHaveLength(2);
  expect(await routes(sql)).toEqual(['1 aggregate', '1 aggregate']);
  expect(await routes(`${sql} HAVING count(*) > 99`)).toEqual(['1 aggregate', '1 aggregate']);
});

test('any other aggregate fetches the matching rows', async () => {
  expect(await routes(`SELECT count(*) FROM orders WHERE product = 7 OR product = 8`)).toEqual(['1 rows', '1 rows']);
});

test("the docs' queries take the routes that they name", async () => {
  const [, { code }] = docExamples('docs/topologies.md', 'sql');
  const queries = [...code.matchAll(/(SELECT.*?); -- (\w+)\n/gs)];
  expect(queries).toHaveLength(3);
  for (const [, sql, route] of queries) expect(await routes(sql), sql).toEqual([`1 ${route}`, `1 ${route}`]);
});

test('a query for one partition reaches one node, with its aggregate or its limit', async () => {
  expect(await routes(`SELECT id FROM orders WHERE region = 'us' AND product = 2`)).toEqual(['', '1 rows']);
  await oracle.query(`CREATE VIEW orders_east AS SELECT * FROM orders WHERE region IN ('fr', 'de')`);
  expect(await routes(`SELECT count(*) FROM orders_east WHERE product IN (1, 2)`)).toEqual(['1 aggregate', '']);
  const top = `SELECT id FROM orders_east WHERE status = 'paid' ORDER BY total DESC, id LIMIT 5`;
  expect(await planOf(top)).toContain('LIMIT 5');
  expect(await routes(top)).toEqual(['1 rows', '']);
});

test('a parameterised scan is accelerated for each outer row', async () => {
  const sql = `
    SELECT p, (SELECT sum(total) FROM orders WHERE product = p AND status = 'paid') FROM generate_series(1, 6) p`;
  expect(await planOf(sql)).toContain('product = $1::integer');
  expect(await routes(sql)).toEqual(['6 rows', '6 rows']);
});

test('a cursor is fetched in pieces beside another on the same connection', async () => {
  await coordinator.query(`BEGIN; ALTER SERVER east OPTIONS (SET fetch_size '7'); COMMIT`);
  const sql = `SELECT id FROM orders WHERE product < 3 UNION ALL SELECT -id FROM orders WHERE product > 46`;
  expect(await routes(sql)).toEqual(['2 rows', '2 rows']);
});

test("a transaction sees its own writes, and each node's snapshot holds", async () => {
  const sql = `SELECT region, count(*) FROM orders WHERE product = 7 GROUP BY region`;
  for (const client of [coordinator, oracle]) {
    await client.query(`BEGIN; UPDATE orders SET product = 7 WHERE id < 30; DELETE FROM orders WHERE id = 57`);
  }
  await nodes[0].direct.query(`INSERT INTO orders VALUES (0, 'fr', 'new', 7, 1)`);
  expect(await routes(sql)).toEqual(['1 aggregate', '1 aggregate']);
  for (const client of [coordinator, oracle]) await client.query('COMMIT');
  await oracle.query(`INSERT INTO orders VALUES (0, 'fr', 'new', 7, 1)`);
  expect(await routes(sql)).toEqual(['1 aggregate', '1 aggregate']);
});

test("the docs' joins with another database and with a CSV file are accelerated on the nodes", async () => {
  const products = `SELECT g AS id, 'item ' || g AS name, g % 10 AS brand FROM generate_series(0, 49) g`;
  await nodes[0].direct.query(`CREATE TABLE products AS ${products}`);
  await nodes[0].proxied.query('CREATE INDEX ON products USING tidbit (brand)');
  const csv = site.file('targets.csv', 'region,target\nfr,100\nus,"2000"\n');
  await oracle.query(`
    CREATE TABLE products AS ${products}; CREATE TABLE targets (region, target) AS VALUES ('fr', 100), ('us', 2000)`);

  const [, , joins, files] = docExamples('docs/topologies.md', 'sql').map(({ code }) => code.split(/^(?=SELECT)/m));
  await coordinator.query(joins[0]);
  expect(await routes(joins[1])).toEqual(['2 rows', '1 rows']);
  await coordinator.query(files[0].replace('/srv/targets.csv', csv));
  expect(await routes(files[1])).toEqual(['1 aggregate', '1 aggregate']);
});

const ODD = `o'dd "é" \\ :name`;
const odd = pg.escapeIdentifier(ODD);

test.each([
  ['HASH (id)', [{}, {}], `satisfies_hash_partition('${odd.replace("'", "''")}'::regclass, 2, 0, id)`],
  ['LIST (label)', [{ values: [ODD, 'x'] }, { values: 7 }], `label <> '7'`],
  ['RANGE (id)', [{ to: 9007199254740993n }, { from: 9007199254740993n }], 'id < 9007199254740993'],
  ['RANGE (label, id); -- Both.', [{ to: ['p', 0] }, { default: true }], `label < 'p'`],
])('the DDL for %s, with odd names, sends each row to its node', async (key, bounds, onFirst) => {
  const columns = 'id bigint, label text';
  const names = [ODD, 'select'];
  await coordinator.query(`DROP TABLE IF EXISTS ${odd}; DROP SERVER IF EXISTS ${odd}, "select"  CASCADE`);
  for (const { direct } of nodes) {
    await direct.query(`DROP TABLE IF EXISTS ${odd}; CREATE TABLE ${odd} (${columns}); GRANT ALL ON ${odd} TO PUBLIC`);
  }
  await install(
    `CREATE TABLE public.${odd} (${columns}) -- Two columns.\n PARTITION BY ${key}`,
    bounds.map((bound, at) => ({ ...bound, name: names[at] })),
  );
  await coordinator.query(
    `INSERT INTO ${odd} SELECT 9007199254740980 + g, (ARRAY[$1, 'x', '7'])[1 + g % 3] FROM generate_series(1, 30) g`,
    [ODD],
  );
  // A volatile condition stays on the coordinator, which alone can compute a hash bound.
  const first = Number(await valueOf(coordinator, `SELECT count(*) FROM ${odd} WHERE ${onFirst} OR random() < 0`));
  expect(first % 30).toBeGreaterThan(0);
  const held = await Promise.all(nodes.map(({ direct }) => valueOf(direct, `SELECT count(*) FROM ${odd}`)));
  expect(held.map(Number)).toEqual([first, 30 - first]);
});
