import { beforeEach, expect, test } from 'vitest';
import { createItems, useTwins } from '../proxy/fixtures.js';
import { useTidbit } from '../support/harness.js';
import { m } from '../support/wire-client.js';

const t = useTidbit();
const twins = useTwins(t);
beforeEach(() => createItems(t));

async function expectSelection(statement: string, where: string, values?: unknown[]) {
  const { rows } = await t.proxy.query(statement, values);
  expect(rows, statement).toEqual((await t.direct.query(`SELECT count(*) FROM t WHERE ${where}`)).rows);
  expect((await t.last()).route, statement).toBe('aggregate');
}

test('each step refines all before it, and UNDO steps back', async () => {
  await expectSelection('QUALIFY t WHERE a = 1 OR a = 2', 'a IN (1, 2)');
  await expectSelection('qualify and f -- only these', 'a IN (1, 2) AND f');
  await expectSelection("QUALIFY OR t.s = 'é';", "a IN (1, 2) AND f OR s = 'é'");
  await expectSelection('QUALIFY AND NOT b < 10 OR b > 40', "(a IN (1, 2) AND f OR s = 'é') AND b BETWEEN 10 AND 40");
  await expectSelection('QUALIFY UNDO', "a IN (1, 2) AND f OR s = 'é'");
  for (const where of ['a IN (1, 2) AND f', 'a IN (1, 2)', 'true']) await expectSelection('QUALIFY UNDO', where);
  await expect(t.proxy.query('QUALIFY UNDO')).rejects.toMatchObject({ code: '55000' });
});

test('parameters become part of the selection', async () => {
  await expectSelection('QUALIFY t WHERE s = $1 AND b = ANY($2)', "s = 'it''s' AND b IN (3, 9)", ["it's", [3, 9]]);
  await expectSelection('QUALIFY AND d > $1', "s = 'it''s' AND b IN (3, 9) AND d > '2024-06-01'", ['2024-06-01']);
  await expectSelection(
    'SELECT count(*) FROM t WHERE tidbit.qualified() AND a = $1',
    "s = 'it''s' AND b IN (3, 9) AND d > '2024-06-01' AND a = 1",
    [1],
  );
});

test('tidbit.qualified() is the current selection, over the current rows', async () => {
  const prepared = {
    name: 'page',
    text: 'SELECT x.id FROM t AS x JOIN (VALUES (1)) v (a) ON true WHERE tidbit.qualified() ORDER BY 1',
  };
  for (const a of [1, 2]) {
    await t.proxy.query(`QUALIFY t WHERE a = ${a} AND b = 3`);
    await t.direct.query(`INSERT INTO t (id, a, b) VALUES (-${a}, ${a}, 3)`);
    const want = await t.direct.query(`SELECT id FROM t WHERE a = ${a} AND b = 3 ORDER BY 1`);
    expect((await t.proxy.query({ ...prepared, values: [] })).rows).toEqual(want.rows);
    expect((await t.last()).route).toBe('rows');
  }
});

test('a correlated subquery follows the table’s alias', async () => {
  await t.proxy.query('QUALIFY t WHERE b = 1 AND EXISTS (SELECT FROM (VALUES (1)) v (z) WHERE z = t.a)');
  const { rows } = await t.proxy.query('SELECT count(*) FROM t AS x WHERE tidbit.qualified()');
  expect(rows).toEqual((await t.direct.query('SELECT count(*) FROM t WHERE b = 1 AND a = 1')).rows);
});

test('COPY exports the selection', async () => {
  await twins.proxy.exchange(m.query('QUALIFY t WHERE a = 1 AND b = 1'));
  const want = await twins.direct.exchange(m.query('COPY (SELECT id FROM t WHERE a = 1 AND b = 1) TO STDOUT'));
  expect(await twins.proxy.exchange(m.query('COPY (SELECT id FROM t WHERE tidbit.qualified()) TO STDOUT'))).toEqual(
    want,
  );
  expect(await twins.proxy.route()).toBe('rows');
});

test('steps may be pipelined, and need no index', async () => {
  const replies = await twins.proxy.exchange(m.run('QUALIFY t WHERE other = 1'), m.run('QUALIFY AND id < 24'), m.sync);
  expect(replies.filter((line) => line[0] === 'D')).toEqual(['D ["364"]', 'D ["3"]']);
});

test('a step that fails changes nothing, and DISCARD ALL ends the selection', async () => {
  await expect(t.proxy.query('QUALIFY AND a = 1')).rejects.toMatchObject({ code: '55000' });
  await t.proxy.query('QUALIFY t WHERE a = 1');
  for (const [sql, code] of [
    ['QUALIFY AND nope = 1', '42703'],
    ['QUALIFY AND 1 / (other - 3) > 0', '22012'],
    ['QUALIFY nope WHERE a = 1', '42P01'],
    ['QUALIFY AND true) OR (true', '42601'],
    ['QUALIFY AND f ORDER BY 1', '42601'],
    ['QUALIFY AND f; DROP TABLE t', '42601'],
    ['SELECT FROM pg_class WHERE tidbit.qualified()', '42P01'],
    ['DELETE FROM t WHERE tidbit.qualified()', '0A000'],
  ]) {
    await expect(t.proxy.query(sql), sql).rejects.toMatchObject({ code });
    await expect(t.proxy.query({ text: sql, name: sql.slice(0, 30), values: [] }), sql).rejects.toMatchObject({ code });
  }
  await expectSelection('QUALIFY AND f', 'a = 1 AND f');
  expect((await t.proxy.query("SELECT 'tidbit.qualified()' AS text")).rows).toEqual([{ text: 'tidbit.qualified()' }]);
  await t.proxy.query('DISCARD ALL');
  await expect(t.proxy.query('SELECT FROM t WHERE tidbit.qualified()')).rejects.toMatchObject({ code: '55000' });
});
