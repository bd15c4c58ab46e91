import { expect, test } from 'vitest';
import { tidbit } from '../monitor/command.js';
import { useTidbit } from '../support/harness.js';
import { writeUnmarked } from './corruption.js';

const t = useTidbit();

const verify = (...args: string[]) =>
  tidbit('verify', ...args, '--upstream', t.database.url(), '--listen', `127.0.0.1:${t.server.port}`);

async function createTable(rows: number) {
  await t.direct.query(`
    CREATE TYPE mood AS ENUM ('sad', 'glad');
    CREATE TABLE t (id bigint, word text, price numeric, ratio float8, mood mood, tags int[], note text)
      WITH (autovacuum_enabled = off);
    INSERT INTO t
    SELECT i, nullif(md5(i::text), md5('9')), i / 7.0, i % 3, 'sad', CASE WHEN i % 9 > 0 THEN ARRAY[i % 5, i % 7] END,
      'Note ' || i % 10
    FROM generate_series(1, ${rows}) i`);
  await t.proxy.query(
    "CREATE INDEX bits ON t USING tidbit (id, word, price, ratio, mood, tags, lower(note), to_tsvector('simple', note))",
  );
}

async function ctidOf(id: number) {
  return (await t.direct.query(`SELECT ctid FROM t WHERE id = ${id}`)).rows[0].ctid;
}

test('finds one missing and one extra row among several row groups, until a REINDEX', async () => {
  await createTable(70_000);
  expect(await verify()).toMatchObject({ code: 0, out: expect.stringContaining('ok, 70,000 rows compared') });

  const gone = await ctidOf(69_000);
  await writeUnmarked(t, 'DELETE FROM t WHERE id = 69000; INSERT INTO t (id) VALUES (0)');
  const { code, out } = await verify('bits');
  expect(code).toBe(2);
  expect(out).toContain('at least 2 of 70,000 rows');
  expect(out).toContain(`ctid ${gone}: only in the index`);
  expect(out).toContain(`ctid ${await ctidOf(0)}: missing from the index`);

  await t.proxy.query(/REINDEX .*/.exec(out)![0]);
  expect(await verify('t')).toMatchObject({ code: 0 });
});

test('names each column that has a wrong value at a ctid', async () => {
  await createTable(9);
  await t.direct.query('CREATE TABLE copy AS TABLE t');
  await writeUnmarked(t, 'DELETE FROM t');
  // The rows come back at their old ctids.
  await t.direct.query('VACUUM (TRUNCATE false, INDEX_CLEANUP on) t');
  await writeUnmarked(
    t,
    `INSERT INTO t SELECT CASE id WHEN 1 THEN id + 2 ^ 32 ELSE id END, CASE WHEN id <> 2 THEN word END,
      CASE id WHEN 3 THEN round(price, 30) ELSE price END, CASE id WHEN 6 THEN -ratio ELSE ratio END,
      CASE id WHEN 5 THEN 'glad' ELSE mood END, CASE id WHEN 9 THEN '{}' WHEN 4 THEN '{5}' ELSE tags END,
      CASE id WHEN 7 THEN 'other' ELSE upper(note) END
    FROM copy`,
  );
  const { code, out } = await verify();
  expect(code).toBe(2);
  expect([...out.matchAll(/ctid \(0,(\d)\): wrong value of (.*)/g)].map(([, id, what]) => `${id} ${what}`)).toEqual([
    '1 id',
    '2 word',
    '3 price',
    '4 tags',
    '5 mood',
    '6 ratio',
    expect.stringMatching(/^7 (?=.*lower\(note\))(?=.*to_tsvector)/),
    '9 tags',
  ]);
});

test('a partitioned table matches while it is written, although its partitions share ctids', async () => {
  await t.direct.query(`
    CREATE TABLE "Odd.t" (id int, v int) PARTITION BY HASH (id);
    CREATE TABLE p0 PARTITION OF "Odd.t" FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE p1 PARTITION OF "Odd.t" FOR VALUES WITH (MODULUS 2, REMAINDER 1);
    INSERT INTO "Odd.t" SELECT i, i FROM generate_series(1, 5000) i`);
  await t.proxy.query('CREATE INDEX ON "Odd.t" USING tidbit (id, v)');
  let done = false;
  const verified = verify('Odd.t').finally(() => (done = true));
  for (let n = 0; !done; n++)
    await t.direct.query(`UPDATE "Odd.t" SET id = id + 1, v = -v WHERE id % 500 = ${n % 500}`);
  expect(await verified).toMatchObject({ code: 0 });

  await writeUnmarked(t, 'DELETE FROM p1 WHERE ctid = (SELECT min(ctid) FROM p1)');
  expect(await verify()).toMatchObject({ code: 2, out: expect.stringContaining('only in the index') });
});

test('says what it could not verify, and serves only those who may ask', async () => {
  await createTable(10);
  expect(await verify('nothing')).toMatchObject({ code: 1, err: 'tidbit: no index or indexed table "nothing"\n' });

  const role = await t.database.createRole();
  const reader = await t.connect('proxy', role);
  expect((await reader.query('SHOW tidbit.verify')).rows).toEqual([]);
  const [{ statement }] = (await t.proxy.query('SHOW tidbit.verify')).rows;
  await expect(reader.query(statement)).rejects.toMatchObject({ code: '42501' });

  await t.proxy.query('ALTER INDEX bits SET (paused = true)');
  expect(await verify()).toMatchObject({ code: 1, out: expect.stringContaining('not ready (stale: paused)') });
});
