import { expect, test } from 'vitest';
import { tidbit } from '../monitor/command.js';
import { freePort } from '../support/child.js';
import { useTidbit } from '../support/harness.js';

const t = useTidbit({ args: ['--slow-statement', '1ms'] });

/** Tests name their tables apart, since the proxy remembers statements by their tables' bare names. */
async function makeTable(name: string, rows = 20_000) {
  await t.direct.query(`
    CREATE TABLE ${name} AS
    SELECT g AS id, 's' || g % 5 AS status, g % 7 AS "Group", g % 100 AS total, '{}'::jsonb AS extra
    FROM generate_series(1, ${rows}) g;
    ALTER TABLE ${name} ADD PRIMARY KEY (id);
    ANALYZE ${name}`);
}

/** Slow on any machine. */
function slowly(sql: string, client = t.proxy) {
  return client.query(`SELECT (SELECT count(*) FROM (${sql}) q), pg_sleep(0.002)`);
}

async function advice(client = t.proxy) {
  return (await client.query('SHOW tidbit.advice')).rows;
}

test('slow statements lead to an index that accelerates them, and then to what it lacks', async () => {
  await makeTable('orders');
  const sql = `SELECT "Group", count(*) FROM orders WHERE status = 's1' GROUP BY 1`;
  await slowly(sql);
  await slowly(sql.replace('s1', 'hunter2'));
  await slowly(`SELECT * FROM orders WHERE extra = '{}'`);
  const [first, ...others] = await advice();
  expect(others).toEqual([]);
  expect(first).toMatchObject({
    table: 'orders',
    statement: `CREATE INDEX ON ${t.schema}.orders USING tidbit (status, "Group");`,
    source: 'statements',
    reason: expect.stringMatching(/^Slow statements \(2 calls, [\d.]+ s\) filter on status; group by "Group"\.$/),
  });
  await t.proxy.query(first.statement);
  await t.accelerated(sql, undefined, 'aggregate');
  expect(await advice()).toEqual([]);

  const wider = `SELECT sum(total) FROM orders WHERE status = 's1'`;
  await slowly(wider);
  const [second] = await advice();
  expect(second.statement).toContain('USING tidbit (total);');
  expect(second.reason).toContain("aggregate total, which the table's Tidbit indexes lack");
  await t.proxy.query(second.statement);
  await t.accelerated(wider, undefined, 'aggregate');
});

test('nothing is advised for look-ups by key, or for tables that are small or cannot be indexed', async () => {
  for (const name of ['keyed', 'unlogged', 'secured', 'parent']) await makeTable(name);
  await makeTable('small', 500);
  await t.direct.query(`
    ALTER TABLE unlogged SET UNLOGGED; ALTER TABLE secured ENABLE ROW LEVEL SECURITY; CREATE TABLE child () INHERITS (parent)`);
  await slowly(`SELECT * FROM keyed WHERE id = 5 AND status = 's0'`);
  await slowly('SELECT * FROM small JOIN keyed ON keyed.id = small.total');
  for (const name of ['small', 'unlogged', 'secured', 'parent']) await slowly(`SELECT * FROM ${name} WHERE total > 1`);
  expect(await advice()).toEqual([]);
});

test("a role learns nothing of tables that it may not read, nor of other roles' statements", async () => {
  await makeTable('private');
  const [author, reader, watcher, outsider] = await Promise.all(
    ['', '', 'IN ROLE pg_read_all_stats', 'IN ROLE pg_read_all_stats'].map((rights) => t.database.createRole(rights)),
  );
  await t.direct.query(`GRANT SELECT ON private TO ${author}, ${reader}, ${watcher}`);
  await slowly('SELECT * FROM private WHERE total > 5', await t.connect('proxy', author));
  const seen = [];
  for (const role of [author, reader, watcher, outsider, undefined])
    seen.push((await advice(await t.connect('proxy', role))).length);
  expect(seen).toEqual([1, 0, 1, 0, 1]);
});

test('tidbit advise prints a script from the running proxy, or from the schema alone', async () => {
  const name = '"a ""b""\n\\c"';
  await t.direct.query(`
    CREATE DOMAIN code AS varchar(3);
    CREATE TYPE mood AS ENUM ('low');
    CREATE TABLE shop (id int PRIMARY KEY);
    INSERT INTO shop VALUES (1);
    CREATE TABLE ${name} (id int PRIMARY KEY, shop int, "order" code, mood mood, span interval, other int) PARTITION BY HASH (id);
    CREATE TABLE leaf PARTITION OF ${name} FOR VALUES WITH (MODULUS 1, REMAINDER 0);
    INSERT INTO leaf SELECT g, 1, 'x', 'low', '1 s', g FROM generate_series(1, 101000) g;
    ALTER TABLE ${name} ADD FOREIGN KEY (shop) REFERENCES shop;
    CREATE INDEX ON ${name} ("order", mood, span) INCLUDE (other);
    ANALYZE leaf`);
  const advise = (port: number, ...flags: string[]) =>
    tidbit('advise', '--upstream', t.database.url(), '--listen', String(port), ...flags);
  const alone = await advise(await freePort(), '--json');
  expect(alone.err).toContain('from the schema alone');
  expect(JSON.parse(alone.out)).toMatchObject([
    {
      statement: `CREATE INDEX ON ${t.schema}.${name} USING tidbit (shop, "order", mood);`,
      reason: 'The table has about 101,000 rows; foreign keys on shop; indexes on "order", mood.',
    },
  ]);

  await slowly(`SELECT * FROM ${name} WHERE other < 5 AND shop = 1`);
  const { code, out, err } = await advise(t.server.port);
  expect([code, err]).toEqual([0, '']);
  expect(out).toMatch(
    /-- Memory: about \d+ kB\.\nCREATE .* \(shop, other\);\n.*\n.*\n.*\nCREATE .* \("order", mood\);\n$/,
  );
  await t.proxy.query(out);
  await t.accelerated(`SELECT count(*) FROM ${name} WHERE other < 5 AND "order" = 'x'`, undefined, 'aggregate');
  expect((await advise(t.server.port)).out).toContain('no index to suggest');
});

test('a client keeps its connection if the advisor cannot read the catalog', async () => {
  await t.direct.query('BEGIN; LOCK pg_catalog.pg_statistic');
  await expect(advice().finally(() => t.direct.query('ROLLBACK'))).rejects.toMatchObject({ code: '58000' });
  expect(await advice()).toEqual([]);
});
