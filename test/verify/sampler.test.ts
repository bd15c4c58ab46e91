import { beforeEach, expect, test } from 'vitest';
import { until, useTidbit } from '../support/harness.js';
import { writeUnmarked } from './corruption.js';

const t = useTidbit({ args: ['--verify-fraction', '1', '--http', '127.0.0.1:0'] });

beforeEach(async () => {
  await t.direct.query(`
    CREATE TYPE mood AS ENUM ('sad', 'glad');
    CREATE TABLE t (id int, k int, word text, code char(3), price numeric(8, 2), loose numeric, ratio float4,
      at timestamptz, mood mood, flag bool, key uuid) WITH (autovacuum_enabled = off);
    INSERT INTO t SELECT i, nullif(i % 5, 4), 'It''s \\ é' || i % 7, i % 3, CASE i WHEN 7 THEN 'NaN' ELSE i / 4.0 END,
      round(1, i % 3), CASE i % 3 WHEN 0 THEN float4 '-0' WHEN 1 THEN 0 ELSE 0.1 END,
      timestamptz '2025-01-01' + i * interval '1 hour', (ARRAY['sad', 'glad'])[i % 2 + 1]::mood, i % 2 = 0,
      md5(i::text)::uuid
    FROM generate_series(1, 200) i`);
  await t.proxy.query(`CREATE INDEX bits ON t
    USING tidbit (id, k, word, code, price, loose, ratio, at, mood, flag, key, upper(word))`);
});

const get = (path: string) => fetch(`http://127.0.0.1:${t.server.httpPort}/${path}`);

async function counts(): Promise<[string, number][]> {
  const lines = (await (await get('metrics')).text()).matchAll(/^tidbit_samples_total.*outcome="(\w+)"\} (\d+)$/gm);
  return [...lines].map(([, outcome, count]) => [outcome, Number(count)]);
}

/** Runs a statement that must be accelerated, and returns what the sampler makes of it. */
async function sample(sql: string, values?: unknown[]): Promise<string> {
  const before = new Map(await counts());
  await until(async () => (await t.proxy.query(sql, values)) && (await t.last()).route !== 'pass', {
    timeout: 5000,
    what: () => sql,
  });
  return (await until(async () => (await counts()).find(([outcome, count]) => count > before.get(outcome)!)))[0];
}

test('statements with ties, NaNs, two spellings and volatile functions raise no alarm, while rows change', async () => {
  await t.proxy.query("SET timezone = 'Asia/Kathmandu'");
  const writer = await t.connect('direct');
  let done = false;
  const writing = (async () => {
    while (!done) await writer.query('UPDATE t SET k = (k + 1) % 5 WHERE id = (SELECT (random() * 200)::int)');
  })();
  const statements: [string, unknown[]?][] = [
    ['SELECT id, random() FROM t WHERE k IN (1, 2, NULL) ORDER BY flag LIMIT 3'],
    ['SELECT id FROM t WHERE NOT (k = ANY ($1)) ORDER BY price DESC LIMIT 3', [[1, 3]]],
    ['SELECT id FROM t WHERE NOT (k = ANY ($1)) ORDER BY key LIMIT 3', [[]]],
    ['SELECT sum(ratio) FROM t WHERE ratio IN (0.1, 7) OR ratio = 0.1 OR ratio < $1', [1e-9]],
    ['SELECT loose, ratio, count(*) FROM t WHERE loose = 1.0 GROUP BY 1, 2'],
    ['SELECT k, sum(price), avg(id), min(at), max(price), count(k) FILTER (WHERE flag) FROM t GROUP BY k'],
    ['SELECT mood, code, word, key, count(*) FROM t WHERE mood = $1 GROUP BY 1, 2, 3, 4', ['glad']],
    ["SELECT count(*) FROM t WHERE at BETWEEN date '2025-01-02' AND timestamp '2025-01-04 12:00' AND at < now()"],
    ["SELECT count(*) FROM t WHERE upper(word) = $1 OR word = $2 OR code = '1 '", ["IT'S \\ é1", "It's \\ é2"]],
    ["SELECT count(*) FROM t WHERE word LIKE '%3' AND (k > 1.5) IS NOT TRUE AND mood IN ('sad', 'glad')"],
    ['SELECT count(*) FROM t WHERE ($1::int IS NULL OR k = $1) AND k IS NOT NULL AND price <> $2', [null, 'NaN']],
    ['SELECT count(*) FROM t x JOIN t y ON y.id = x.k WHERE x.flag AND y.id < 3'],
  ];
  try {
    for (const [sql, values] of statements) expect(await sample(sql, values), sql).toBe('same');
    expect(await sample("SELECT count(*) FROM t WHERE word LIKE '%3'")).toBe('unsupported');
  } finally {
    done = true;
    await writing;
  }
});

test("a user's function runs only as the user", async () => {
  await t.direct.query(`
    CREATE FUNCTION spy(n int) RETURNS int LANGUAGE plpgsql STABLE AS $$
    BEGIN IF current_user = 'postgres' THEN RAISE 'run by the proxy'; END IF; RETURN n; END $$;
    GRANT SELECT ON t TO PUBLIC`);
  t.proxy = await t.connect('proxy', await t.database.createRole());
  expect(await sample('SELECT spy(id) FROM t WHERE k = 1 AND spy(id) > 0')).toBe('same');
});

test.each([
  ['a missing row', 'SELECT id FROM t WHERE k = 31337', 'INSERT INTO t (id, k) VALUES (0, 31337)'],
  ['a row that has moved', 'SELECT id FROM t WHERE k < 31337', 'UPDATE t SET k = k WHERE id = 1'],
  ['a wrong sum', 'SELECT k, sum(id) FROM t GROUP BY k', 'UPDATE t SET id = 31337 WHERE id = 1'],
])('%s disables the index and raises the alarm, until a REINDEX', async (_, sql, write) => {
  const logged = t.server.logs.length;
  await writeUnmarked(t, write);
  expect(await sample(sql)).toBe('different');
  expect(await t.same(sql)).toMatchObject({ route: 'pass' });

  const alarm = await until(() => t.server.logs.slice(logged).find(({ msg }) => msg?.startsWith('index disabled')));
  expect(alarm).toMatchObject({ table: `${t.schema}.t` });
  expect(JSON.stringify({ ...alarm, time: 0, pid: 0 })).not.toContain('31337');
  expect((await t.proxy.query('SHOW tidbit.indexes')).rows).toMatchObject([{ state: 'failed' }]);
  expect(await (await get('status.json')).json()).toMatchObject({
    health: { status: 'degraded', problems: [expect.stringContaining('gave a wrong answer')] },
  });

  await t.proxy.query('REINDEX INDEX bits');
  expect(await sample(sql)).toBe('same');
});
