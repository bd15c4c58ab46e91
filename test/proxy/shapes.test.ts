import { beforeEach, describe, expect, test } from 'vitest';
import { useTidbit } from '../support/harness.js';
import { createItems } from './fixtures.js';

const t = useTidbit();

describe('joins and subqueries', () => {
  beforeEach(async () => {
    await createItems(t);
    await t.direct.query(`
      CREATE TABLE shop (id int PRIMARY KEY, region text, colour text);
      INSERT INTO shop SELECT i, 'r' || i % 10, (ARRAY['red', 'é'])[1 + i % 2] FROM generate_series(0, 60) i; ANALYZE shop`);
  });

  test('an indexed table is restricted wherever it is read', async () => {
    for (const sql of [
      'SELECT t.id, region FROM t JOIN shop ON shop.id = t.b WHERE a = 1 AND f',
      'SELECT t.id FROM shop JOIN t ON shop.id = t.b AND t.a = 1 AND t.s = $$red$$',
      'SELECT t.id, region FROM t LEFT JOIN shop ON shop.id = t.other AND t.a = 2 WHERE b = 1',
      'SELECT id, region FROM t JOIN shop USING (id) WHERE a = 1',
      'SELECT x.id, y.id FROM t x, t y WHERE x.b = 1 AND y.b = 2 AND x.d + 1 = y.d',
      'SELECT id FROM shop WHERE id IN (SELECT b FROM t WHERE big < 9000000)',
      'SELECT id FROM shop s WHERE NOT EXISTS (SELECT FROM t WHERE b = s.id AND a = 1 AND f AND id < 300)',
      'SELECT id, (SELECT count(*) FROM t WHERE a = 1 AND b = shop.id) FROM shop',
      'SELECT id FROM t WHERE b = 1 AND a = (SELECT min(id) + 1 FROM shop)',
      'WITH hit AS MATERIALIZED (SELECT id FROM t WHERE b = 1) SELECT * FROM hit UNION ALL SELECT id FROM t WHERE b = 2',
      '(SELECT id FROM t WHERE b = 1 ORDER BY id LIMIT 3) EXCEPT SELECT id FROM t WHERE a = 1',
      'SELECT s.id, x.id FROM shop s, LATERAL (SELECT id FROM t WHERE f AND b = s.id ORDER BY id LIMIT 1) x',
    ]) {
      expect(await t.same(sql), sql).toMatchObject({ route: 'rows' });
    }
  });

  test('a condition that does not choose the table’s rows is not used', async () => {
    for (const sql of [
      'SELECT shop.id FROM shop LEFT JOIN t ON t.b = shop.id WHERE t.a IS NULL',
      'SELECT shop.id FROM shop FULL JOIN t ON t.b = shop.id WHERE t.f IS NOT TRUE',
      'SELECT t.id FROM t LEFT JOIN shop ON t.a = 1 AND shop.id = 1',
      'SELECT id FROM (SELECT 1 AS b) one RIGHT JOIN t USING (b) WHERE b = 1 OR other = 1',
      'SELECT count(*) FROM t WHERE NOT EXISTS (SELECT FROM shop WHERE t.a = 1)',
      'SELECT count(*) FROM t WHERE EXISTS (SELECT FROM shop WHERE id = 1)',
    ]) {
      expect(await t.same(sql), sql).toMatchObject({ route: 'pass' });
    }
  });

  test('a filter on a small table narrows a large one through its key', async () => {
    const star = 'SELECT t.id FROM t JOIN shop ON shop.id = t.b WHERE region = $1';
    expect(await t.same(star, ['r1'])).toMatchObject({ route: 'rows', hits: '400' });
    await t.direct.query("UPDATE shop SET region = 'r1' WHERE id = 2");
    expect(await t.same(star, ['r1'])).toMatchObject({ route: 'rows', hits: '480' });
    expect(await t.same(star, ['none'])).toMatchObject({ route: 'rows', hits: '0' });
    const byText = 'SELECT count(*) FROM shop, t WHERE shop.colour = t.s AND shop.id = 1 AND t.b = 2';
    expect(await t.same(byText)).toMatchObject({ route: 'rows', hits: '27' });
    const self = 'SELECT x.id, y.id FROM t x JOIN t y ON x.b = y.id WHERE x.big < 9000000';
    expect(await t.same(self)).toMatchObject({ route: 'rows', hits: '16' });
  });

  test('a star stays exact while its small table changes', async () => {
    const writer = await t.connect('direct');
    let writing = true;
    const writes = (async () => {
      // One shop is always the chosen one, and every shop has as many rows as any other.
      for (let n = 0; writing; n++)
        await writer.query("UPDATE shop SET region = CASE id WHEN $1 THEN 'chosen' END", [n % 50]);
    })();
    await t.direct.query('SELECT FROM shop FOR SHARE');
    const counts = new Set();
    for (let n = 0; n < 150; n++) {
      const { rows } = await t.proxy.query(
        "SELECT count(*), (SELECT count(*) FROM shop WHERE region = 'chosen') AS shops FROM t JOIN shop ON shop.id = t.b WHERE region = 'chosen'",
      );
      if (rows[0].shops === '1') counts.add(rows[0].count);
    }
    writing = false;
    await writes;
    expect([...counts]).toEqual(['80']);
    await t.accelerated("SELECT count(*) FROM t JOIN shop ON shop.id = t.b WHERE region = 'chosen'");
  });

  test('the planner expects as many rows as there are hits', async () => {
    await t.direct.query('INSERT INTO t (id) SELECT -generate_series(1, 20000); ANALYZE t');
    const sql = 'SELECT t.id FROM t CROSS JOIN (SELECT 1) one WHERE a = 1 AND f AND b < 25';
    const { hits } = await t.accelerated(sql);
    await t.proxy.query(
      "LOAD 'auto_explain'; SET auto_explain.log_min_duration = 0; SET auto_explain.log_level = notice",
    );
    const plans: string[] = [];
    t.proxy.on('notice', ({ message = '' }) => plans.push(message));
    await t.accelerated(sql);
    const estimate = Number(/Tid Scan on t .*?rows=(\d+)/.exec(plans.join())?.[1]);
    expect(Math.abs(estimate - Number(hits))).toBeLessThan(20);
  });

  test('a cursor is not misled by what its connection does before the first FETCH', async () => {
    const role = await t.database.createRole();
    for (const change of [
      'SET LOCAL search_path = public',
      'CREATE TEMP TABLE t ()',
      `SET LOCAL ROLE ${role}`,
      "SET LOCAL my.a = '78'",
    ]) {
      await t.proxy.query("BEGIN; SET LOCAL my.a = '77'; INSERT INTO t (id, a) VALUES (-77, 77)");
      await t.proxy.query(`DECLARE c CURSOR FOR SELECT id FROM t WHERE a = current_setting('my.a')::int`);
      expect((await t.last()).route).toBe('rows');
      await t.proxy.query(change);
      expect((await t.proxy.query('FETCH ALL c')).rows, change).toEqual([
        { id: change.includes('my.a') ? '-78' : '-77' },
      ]);
      await t.proxy.query('ROLLBACK');
      await t.direct.query('INSERT INTO t (id, a) VALUES (-78, 78) ON CONFLICT DO NOTHING');
    }
  });

  test('a cursor keeps the snapshot of its DECLARE, even if the index goes stale before it is read', async () => {
    const sql = 'SELECT id FROM t WHERE a = 1 AND b = 1 ORDER BY id';
    const { rows } = await t.direct.query(sql);
    await t.proxy.query('BEGIN');
    await t.proxy.query(`DECLARE c CURSOR FOR ${sql}`);
    expect((await t.last()).route).toBe('rows');
    await t.direct.query('ALTER TABLE t DISABLE TRIGGER ALL; UPDATE t SET a = 1');
    expect((await t.proxy.query('FETCH ALL FROM c')).rows).toEqual(rows);
  });
});

describe('partitioned tables', () => {
  const statements = [
    'SELECT id, k FROM p WHERE v = 7',
    'SELECT k, count(*), sum(v) FROM p WHERE v < 9 GROUP BY k',
    'SELECT id FROM p ORDER BY v DESC, id LIMIT 5',
  ];

  test('follow rows that move, and partitions that come and go', async () => {
    await t.direct.query(`
      CREATE TABLE p (id int, k int, v int) PARTITION BY LIST (k);
      CREATE TABLE p0 PARTITION OF p FOR VALUES IN (0);
      CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1, 5) PARTITION BY HASH (id);
      CREATE TABLE p1a PARTITION OF p1 FOR VALUES WITH (MODULUS 1, REMAINDER 0);
      CREATE TABLE outside (v int, junk int, k int, id int); ALTER TABLE outside DROP junk;
      INSERT INTO p SELECT i, i % 2, i % 101 FROM generate_series(1, 3000) i;
      INSERT INTO outside SELECT i % 103, 3, -i FROM generate_series(1, 500) i`);
    await t.proxy.query('CREATE INDEX ON p USING tidbit (id, k, v)');
    for (const change of [
      'SELECT',
      'UPDATE p SET k = 1 - k WHERE v = 7',
      'CREATE TABLE p2 PARTITION OF p FOR VALUES IN (2); INSERT INTO p2 VALUES (0, 2, 7)',
      'ALTER TABLE p ATTACH PARTITION outside FOR VALUES IN (3)',
      'UPDATE outside SET v = 7 WHERE v = 8',
      'ALTER TABLE p DETACH PARTITION p0',
      'TRUNCATE p1',
    ]) {
      await t.direct.query(change);
      for (const sql of statements) await t.accelerated(sql);
    }
    await t.passes('SELECT count(*) FROM ONLY p WHERE v = 7', 'unsupported-shape');
  });
});

describe('names', () => {
  test('mean what they do on each connection', async () => {
    const [first, second] = [`${t.schema}_a`, `${t.schema}_b`];
    for (const [schema, rows] of [
      [first, 10],
      [second, 20],
      [t.schema, 30],
    ] as const) {
      await t.direct.query(
        `CREATE SCHEMA IF NOT EXISTS ${schema}; CREATE TABLE ${schema}."Ord""é.r" AS SELECT generate_series(1, ${rows}) AS "A b"`,
      );
      if (schema !== t.schema) await t.proxy.query(`CREATE INDEX ON ${schema}."Ord""é.r" USING tidbit ("A b")`);
    }
    const sql = 'SELECT count(*) FROM "Ord""é.r" WHERE "A b" > 1';
    await t.passes(sql, 'other-table');
    for (const schema of [first, second, first]) {
      await t.both(`SET search_path = ${schema}`);
      expect((await t.same(sql)).route).toBe('aggregate');
    }
    await t.direct.query(`ALTER TABLE "Ord""é.r" RENAME TO renamed; ALTER TABLE renamed RENAME "A b" TO n`);
    await t.same(sql);
    await t.accelerated('SELECT count(*) FROM RENAMED WHERE N > 1');
    await t.direct.query(`DROP SCHEMA ${first}, ${second} CASCADE`);
  });
});
