import { readFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { freePort } from '../support/child.js';
import { connect } from '../support/client.js';
import { until, useTidbit } from '../support/harness.js';
import { startProxy } from '../support/proxy.js';

const t = useTidbit({ args: ['--http', '127.0.0.1:0', '--max-memory', '256MB'] });

const get = (path: string, port = t.server.httpPort) => fetch(`http://127.0.0.1:${port}${path}`);
const json = async (path: string, port?: number) => (await get(path, port)).json();

async function metrics() {
  const lines = (await (await get('/metrics')).text()).split('\n').filter((line) => /^\w/.test(line));
  const entries = lines.map((line) => /^(.*) (\S+)$/.exec(line.replace(`database="${t.database.name}"`, 'db'))!);
  return Object.fromEntries(entries.map(([, series, value]) => [series, Number(value)]));
}

async function makeOrders(index = 'bits') {
  await t.direct.query(`CREATE TABLE orders AS SELECT g AS id, 's' || g % 5 AS status FROM generate_series(1, 5000) g`);
  await t.proxy.query(`CREATE INDEX ${index} ON orders USING tidbit (status)`);
  await t.accelerated(`SELECT count(*) FROM orders WHERE status = 's1'`, undefined, 'aggregate');
}

test('metrics follow statements, indexes, memory and connections', async () => {
  await makeOrders('"a ""b"" \\c"');
  const before = await metrics();
  for (let at = 0; at < 3; at++) await t.proxy.query(`SELECT count(*) FROM orders WHERE status = 's${at}'`);
  await t.proxy.query('SELECT pg_sleep(0.03)');
  const after = await metrics();
  const growth = (series: string) => after[series] - before[series];

  expect(growth('tidbit_statements_total{db,route="aggregate",reason=""}')).toBe(3);
  expect(growth('tidbit_statements_total{db,route="pass",reason="no-indexed-table"}')).toBe(1);
  expect(growth('tidbit_statement_duration_seconds_count{db,route="aggregate"}')).toBe(3);
  expect(growth('tidbit_statement_duration_seconds_bucket{db,route="pass",le="0.025"}')).toBe(0);
  expect(growth('tidbit_statement_duration_seconds_bucket{db,route="pass",le="+Inf"}')).toBe(1);
  expect(growth('tidbit_statement_duration_seconds_sum{db,route="pass"}')).toBeGreaterThan(0.025);

  const index = `db,schema="${t.schema}",table="orders",index="a \\"b\\" \\\\c"`;
  const [{ bytes }] = (await t.proxy.query('SHOW tidbit.indexes')).rows;
  expect(after).toMatchObject({
    [`tidbit_index_state{${index},state="ready"}`]: 1,
    [`tidbit_index_state{${index},state="failed"}`]: 0,
    [`tidbit_index_rows{${index}}`]: 5000,
    [`tidbit_index_bytes{${index}}`]: Number(bytes),
    [`tidbit_index_lag_seconds{${index}}`]: expect.any(Number),
    'tidbit_connections{db}': 1,
    tidbit_memory_limit_bytes: 256 * 2 ** 20,
  });
  await until(async () => (await metrics()).tidbit_memory_used_bytes >= Number(bytes));

  const docs = readFileSync(new URL('../../docs/monitoring.md', import.meta.url), 'utf8');
  for (const series of Object.keys(after))
    expect(docs).toContain(`\`${series.replace(/(_bucket|_sum|_count)?\{.*/, '')}\``);

  await t.proxy.query('DROP INDEX "a ""b"" \\c"');
  expect(Object.keys(await metrics()).filter((series) => series.startsWith('tidbit_index'))).toEqual([]);
});

test('the status has shapes with their reasons, and no values', async () => {
  await makeOrders();
  for (const id of [987601, 987602]) await t.proxy.query(`SELECT 'hunter2' FROM orders WHERE id = ${id} /* hunter2 */`);
  await t.proxy.query('SELECT id FROM orders WHERE status = $1', ['hunter2']);
  const status = await until(() => json('/status.json').then((found) => found.moments.length > 0 && found));
  expect(status.shapes).toContainEqual(
    expect.objectContaining({ text: 'SELECT ? FROM orders WHERE id = ?', reason: 'no-index-call', calls: 2 }),
  );
  expect(status.shapes).toContainEqual(
    expect.objectContaining({ text: 'SELECT id FROM orders WHERE status = $1', route: 'rows' }),
  );
  expect(JSON.stringify(status)).not.toMatch(/hunter2|= 9876/);

  const { time } = status.moments.at(-1);
  const later = await until(async () => (await json(`/status.json?since=${time}`)).moments[0]);
  expect(later.time).toBeGreaterThan(time);
  expect((await get('/status.json?database=other')).status).toBe(404);
  expect((await get('/status.json?since=soon')).status).toBe(400);
});

test('an index that cannot be used degrades the health, unless it is paused', async () => {
  await makeOrders();
  expect(await json('/healthz')).toEqual({ status: 'ok', problems: [] });
  await t.proxy.query('ALTER INDEX bits SET (paused = true)');
  expect((await json('/healthz')).status).toBe('ok');
  await t.proxy.query('ALTER INDEX bits SET (paused = false)');
  await t.direct.query('ALTER TABLE orders DISABLE TRIGGER USER');
  await until(async () => (await json('/healthz')).status === 'degraded');
  expect((await get('/healthz')).status).toBe(200);
});

test('a proxy without its database, or one that drains, is not healthy', async () => {
  const args = ['--http', '127.0.0.1:0'];
  const lonely = await startProxy({ upstream: `postgres://ann@127.0.0.1:${await freePort()}/shop`, args });
  onTestFinished(() => lonely.kill());
  expect((await get('/healthz', lonely.httpPort)).status).toBe(503);
  expect(await json('/status.json', lonely.httpPort)).toMatchObject({
    reached: false,
    health: { status: 'unavailable' },
  });

  const leaving = await startProxy({ upstream: t.database.url(), args });
  onTestFinished(() => leaving.kill());
  const client = await connect(leaving.url());
  await client.query('BEGIN');
  const stopped = leaving.stop();
  await until(async () => (await json('/healthz', leaving.httpPort)).status === 'draining');
  await client.query('COMMIT');
  expect(await stopped).toBe(0);
});
