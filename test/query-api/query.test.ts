import { exec } from 'node:child_process';
import { promisify } from 'node:util';
import { parse as parseCsv } from 'csv-parse/sync';
import { SaxesParser } from 'saxes';
import { describe, expect, test } from 'vitest';
import { serverVersion } from '../support/database.js';
import { docExamples, runDocExamples } from '../support/doc-examples.js';
import { until, useTidbit } from '../support/harness.js';
import { API_ARGS, open, post, read, type Call } from './api.js';

const t = useTidbit({
  args: [...API_ARGS, '--http-query-connections', '2', '--http-query-max-result', '100MB'],
  setup: `CREATE TABLE items AS SELECT i AS id, i % 10 AS k, nullif(i % 3, 0) AS n FROM generate_series(1, 30000) i`,
});
const query = (body: object | string, call?: Call) => post(t.server.httpPort, body, call);
const as = (accept: string) => ({ headers: { accept } });
const backends = async (state: string) =>
  (
    await t.direct.query(`SELECT pid FROM pg_stat_activity
      WHERE datname = current_database() AND application_name = 'tidbit query API' AND ${state}`)
  ).rows;

function parseXml(text: string) {
  const values: [string, string | null][] = [];
  let content = '';
  const parser = new SaxesParser();
  parser.on('opentag', () => (content = ''));
  parser.on('text', (piece) => (content += piece));
  parser.on('closetag', ({ name, attributes }) => {
    const value = attributes.encoding ? Buffer.from(content, 'base64').toString() : content;
    if (name === 'value') values.push([attributes.column, attributes.null ? null : value]);
  });
  parser.write(text).close();
  return values;
}

test('statements take every route, and say which', async () => {
  const role = await t.database.createRole();
  await t.direct.query(`GRANT SELECT ON items TO ${role}; ALTER ROLE ${role} SET tidbit.mode = force`);
  await t.proxy.query('CREATE INDEX ON items USING tidbit (k, n, id)');
  await t.accelerated('SELECT count(*) FROM items WHERE k = 1');
  const count = 'SELECT count(*) FROM items WHERE k = 3';
  const top = 'SELECT id FROM items WHERE k = 3 ORDER BY id DESC LIMIT 5';
  for (const [route, sql, body = { sql }] of [
    ['aggregate', count, { sql: 'SELECT count(*) FROM items WHERE k = $1', params: [3] }],
    ['aggregate', 'SELECT id, count(*) FROM items WHERE k = 3 GROUP BY id ORDER BY id'],
    ['aggregate', `${count} AND n IS DISTINCT FROM 1`, { xpath: 'count(/items[k = 3 and not(n = 1)])' }],
    ['aggregate', count, { dialect: 'mysql', sql: 'SELECT COUNT(*) FROM `items` WHERE k = ?', params: [3] }],
    ['rows', 'SELECT * FROM items WHERE k = 3 ORDER BY id'],
    ['rows', top],
    ['rows', top, { dialect: 'transactsql', sql: 'SELECT TOP 5 id FROM items WHERE k = 3 ORDER BY id DESC' }],
    ['pass', 'SELECT 1'],
  ] as [string, string, object?][]) {
    const { rows, headers } = await query(body, { auth: `${role}:` });
    expect(rows, sql).toEqual((await t.direct.query({ text: sql, rowMode: 'array' })).rows);
    expect(headers['tidbit-route'], `${sql}: ${headers['tidbit-reason']}`).toBe(route);
    expect('tidbit-reason' in headers).toBe(route === 'pass');
  }
});

test('the examples in the docs', async () => {
  await t.proxy.query('SET search_path = public');
  await runDocExamples(t, 'docs/query-api.md');
  for (const { code, output, place } of docExamples('docs/query-api.md', 'sh')) {
    const env = { PATH: process.env.PATH, LOGIN: 'postgres:' };
    const { stdout } = await promisify(exec)(code.replace('6544', String(t.server.httpPort)), { env });
    expect(stdout.replaceAll('\r', '').trim(), place).toBe(output?.trim());
  }
});

describe('values', () => {
  const VALUES = [null, '', ' a\r\nb\t', '"</value>,&;]]>', '\\.', 'é😀', '\x01\uFFFF', '-1.50', '=1+1', "'@x", '-2+3'];
  const NAME = '=a <"b">';
  const body = { sql: `SELECT v AS "=a <""b"">", 1 AS "=a <""b"">" FROM unnest($1::text[]) v`, params: [VALUES] };

  test('in JSON', async () => {
    const { rows, columns } = await query(body);
    expect(rows).toEqual(VALUES.map((value) => [value, '1']));
    expect(columns).toEqual(['text', 'int4'].map((type) => ({ name: NAME, type })));
  });

  test('in XML', async () => {
    const { text } = await query(body, as('text/html, application/xml;q=0.9, */*;q=0.1'));
    expect(parseXml(text)).toEqual(VALUES.flatMap((value) => [value, '1']).map((value) => [NAME, value]));
    expect(parseXml((await query({ sql: 'SELECT 1 AS "\x02"' }, as('text/xml'))).text)).toEqual([['\uFFFD', '1']]);
  });

  test('in CSV', async () => {
    const { text } = await query(body, as('text/csv'));
    const rows = parseCsv(text, { cast: (value, { quoting }) => (value === '' && !quoting ? null : value) });
    const safe = [`'${NAME}`, ...VALUES.slice(0, -3), "'=1+1", "''@x", "'-2+3"];
    expect(rows.map(([first]) => first)).toEqual(safe);
  });

  test('numbers keep their digits on the way in and out', async () => {
    const { rows } = await query(`\uFEFF{"sql": "SELECT $1::int8, $2::numeric, $3::int8[], $4::bool, $5, '\\"1'",
      "params": [-9007199254740993, 0.12345678901234567890120, [[9223372036854775807, null]], true, "7\\\\"]}`);
    expect(rows).toEqual([
      ['-9007199254740993', '0.12345678901234567890120', '{{9223372036854775807,NULL}}', 't', '7\\', '"1'],
    ]);
  });
});

test.each<[object | string, number, string, Call?]>([
  ['{"sql"', 400, 'not JSON'],
  ['', 400, 'not JSON'],
  [{}, 400, 'either "sql" or "xpath"'],
  [{ sql: 'SELECT 1', parms: [] }, 400, 'parms'],
  [{ sql: 'SELECT 1\0' }, 400, 'zero bytes'],
  [{ sql: 'SELECT $1', params: [{}] }, 400, 'body.params.0'],
  [{ sql: 'SELECT $1' }, 400, 'supplies 0 parameters'],
  [{ sql: 'SELECT 1', dialect: 'oracle' }, 400, 'body.dialect'],
  [{ sql: 'SELECT 1 UNION SELECT 2', dialect: 'db2' }, 400, 'UNION is not supported'],
  [{ sql: 'SELECT 1; SELECT 2' }, 400, 'multiple commands'],
  [{ sql: 'SELECT 1', database: 'postgres' }, 404, 'not configured'],
  [{ sql: `SELECT '${'x'.repeat(300_000)}'` }, 413, 'too large'],
  [{ sql: `SELECT repeat('x', 40000000)` }, 400, 'the result is too large'],
  [{ sql: 'SELECT 1' }, 406, 'the formats are', as('image/png')],
  [{ sql: 'SELECT 1' }, 415, 'media type', { headers: { 'content-type': 'text/plain' } }],
  [{ sql: 'SELECT 1' }, 403, 'web pages', { headers: { origin: 'https://example.com' } }],
  [{ sql: 'SELECT 1' }, 401, 'Basic authentication', { auth: undefined }],
  [{ sql: 'SELECT 1' }, 401, 'Basic authentication', { auth: ':' }],
  [{ sql: 'SELECT 1' }, 401, 'Basic authentication', { auth: 'postgres\0x:' }],
])('bad request %#', async (body, status, message, call) => {
  expect(await query(body, call)).toMatchObject({ status, message: expect.stringContaining(message) });
  expect((await query({ sql: '/* a /* b */ */ -- c\n(values (1));' })).rows).toEqual([['1']]);
});

test('nothing is written', async () => {
  const table = `${t.schema}.kept`;
  await t.direct.query(`CREATE TABLE kept AS SELECT 1 AS a;
    CREATE FUNCTION wipe() RETURNS void LANGUAGE plpgsql AS 'BEGIN DELETE FROM ${table}; END'`);
  for (const sql of [
    `DELETE FROM ${table}`,
    `WITH d AS (DELETE FROM ${table} RETURNING a) SELECT * FROM d`,
    `SELECT ${t.schema}.wipe()`,
    `SELECT 1 INTO ${t.schema}.other`,
    `/* /* */ SELECT */ PREPARE TRANSACTION 'p'`,
    `CREATE INDEX ON ${table} USING tidbit (a)`,
  ]) {
    expect(await query({ sql }), sql).toMatchObject({ status: 403, code: '25006' });
  }
  for (const value of [`'off'`, 'NULL']) {
    // Older servers allow the reset, and then it is the rollback that keeps the row.
    const sql = `SELECT set_config('transaction_read_only', ${value}, false), ${t.schema}.wipe()`;
    expect((await query({ sql })).status, sql).toBe(value === 'NULL' && serverVersion() < 16 ? 200 : 400);
  }
  await until(async () => (await backends(`state <> 'idle'`)).length === 0);
  expect((await t.direct.query('TABLE kept')).rows).toEqual([{ a: '1' }]);
});

test('a connection is reused, with nothing left of the last request', async () => {
  const look = `SELECT pg_backend_pid(), current_setting('timezone'),
    (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid())`;
  const row = await until(async () => {
    const sql = `SELECT pg_backend_pid(), set_config('timezone', 'Japan', false), pg_advisory_lock_shared(7)`;
    const [[pid]] = (await query({ sql })).rows;
    const [next] = (await query({ sql: look })).rows;
    return next[0] === pid && next;
  });
  expect(row.slice(1)).toEqual(['UTC', '0']);

  await t.direct.query('SELECT pg_terminate_backend($1, 10000)', [row[0]]);
  expect((await query({ sql: 'SELECT 1' })).status).toBe(200);
});

test('callers share two connections, each as itself', async () => {
  const roles = [await t.database.createRole(), await t.database.createRole(), 'postgres'];
  await t.direct.query('SELECT pg_advisory_lock(8)');
  const callers = [...roles, ...roles, ...roles];
  const sql = 'SELECT current_user FROM pg_advisory_xact_lock_shared(8)';
  const answers = Promise.all(callers.map((role) => query({ sql }, { auth: `${role}:` })));
  await until(async () => (await backends(`wait_event = 'advisory'`)).length === 2);
  await until(async () => (await backends('true')).length === 2);
  await t.direct.query('SELECT pg_advisory_unlock(8)');
  expect((await answers).map(({ rows }) => rows[0][0])).toEqual(callers);
  expect(await query({ sql: 'TABLE items' }, { auth: `${roles[0]}:` })).toMatchObject({ status: 403, code: '42501' });
});

describe('streams', () => {
  const rowsOf = (count: number) => ({ sql: `SELECT generate_series(1, ${count}), repeat('x', 1000)` });

  test('the server waits for a caller who does not read', async () => {
    const response = await open(t.server.httpPort, rowsOf(50_000), as('text/csv'));
    const stalled = `wait_event = 'ClientWrite' AND now() - state_change > '1s'`;
    await until(async () => (await backends(stalled)).length === 1);
    const { text, complete } = await read(response);
    expect([complete, text.split('\r\n').length]).toEqual([true, 50_002]);
  });

  test.each([
    ['application/json', JSON.parse],
    ['application/xml', parseXml],
    ['text/csv', (text: string) => parseCsv(text)],
  ])('a late failure shows in %s', async (accept, parse) => {
    const answer = await query({ sql: 'SELECT 1 / (5000 - i) FROM generate_series(1, 9000) i' }, as(accept));
    expect(answer).toMatchObject({ status: 200, complete: false });
    expect(answer.text.slice(-100)).toContain('division by zero');
    expect(() => parse(answer.text)).toThrow();
  });

  test('a result ends at its limit', async () => {
    const { text, complete } = await query(rowsOf(1e9));
    expect([complete, text.slice(-200)]).toEqual([false, expect.stringContaining('http-query-max-result')]);
    await until(async () => (await backends(`state <> 'idle'`)).length === 0);
  });

  test('hanging up cancels the statement', async () => {
    const abort = new AbortController();
    const answer = query({ sql: 'SELECT pg_sleep(600)' }, { signal: abort.signal });
    await until(async () => (await backends(`wait_event = 'PgSleep'`)).length === 1);
    abort.abort();
    await expect(answer).rejects.toThrow('aborted');
    await until(async () => (await backends(`state <> 'idle'`)).length === 0, { timeout: 10_000 });
  });
});

test('no failure was taken for one of the proxy', () => {
  expect(t.server.logs.filter(({ level }) => typeof level !== 'number' || level >= 50)).toEqual([]);
});
