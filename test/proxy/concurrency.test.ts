import type pg from 'pg';
import { beforeEach, expect, test } from 'vitest';
import { useTidbit } from '../support/harness.js';
import { seeded } from './fixtures.js';

const t = useTidbit();
const ROWS = 3000;

beforeEach(async () => {
  await t.direct.query(`
    CREATE TABLE t (id int, k int, v int, seen int) WITH (autovacuum_enabled = off);
    INSERT INTO t SELECT i, i % 5, i % 40, 0 FROM generate_series(1, ${ROWS}) i; CREATE INDEX ON t (id)`);
  await t.proxy.query('CREATE INDEX ON t USING tidbit (id, k, v)');
});

/**
 * Every transaction keeps the set of (id, k, v) as it is, while the rows move about. So each read has one right
 * answer under any snapshot, also at READ COMMITTED, where no second statement could serve as the oracle.
 */
function moves(random: (below: number) => number, owner: number): string {
  const some = `id % 4 = ${owner} AND id / 4 % 60 = ${random(60)}`;
  return [
    `UPDATE t SET seen = seen + 1 WHERE ${some}`,
    `WITH gone AS (DELETE FROM t WHERE ${some} RETURNING *) INSERT INTO t SELECT * FROM gone`,
    `UPDATE t SET k = k + 1, v = v + 7 WHERE ${some}; UPDATE t SET k = k - 1, v = v - 7 WHERE ${some}`,
    `SAVEPOINT s; DELETE FROM t WHERE ${some}; INSERT INTO t VALUES (-1, 1, 1, 0); ROLLBACK TO s`,
  ][random(4)];
}

const READS = [
  'SELECT id FROM t WHERE k = 1 AND v < 30 ORDER BY id',
  'SELECT count(*), sum(v), min(id) FROM t WHERE k <> 2',
  'SELECT k, count(*), avg(v) FROM t WHERE v > 3 GROUP BY k ORDER BY k',
  'SELECT id FROM t WHERE k > 0 ORDER BY v DESC, id LIMIT 60',
  'SELECT count(*) FROM t x JOIN t y ON y.id = x.v WHERE x.k = 3 AND y.k < 4',
];

async function race(readsEach: number, maintain: boolean) {
  const answer = async (client: pg.Client, sql: string) => JSON.stringify((await client.query(sql)).rows);
  const right: string[] = [];
  for (const sql of READS) right.push(await answer(t.direct, sql));
  const tally = { reads: 0, accelerated: 0, wrong: 0, commits: 0 };
  let reading = true;

  const write = async (client: pg.Client, owner: number) => {
    for (const random = seeded(owner + 1); reading; tally.commits++) {
      await client.query(`BEGIN; ${moves(random, owner)}; ${moves(random, owner)}`);
      const ending = random(8);
      if (ending === 0) await client.query(`DELETE FROM t WHERE id % 4 = ${owner} AND k = 1 AND id < 300; ROLLBACK`);
      else if (ending > 1) await client.query('COMMIT');
      else {
        const name = `'${t.database.name} ${owner}'`;
        await client.query(`PREPARE TRANSACTION ${name}`);
        await client.query(`${random(3) ? 'COMMIT' : 'ROLLBACK'} PREPARED ${name}`);
      }
    }
  };
  const vacuum = async (client: pg.Client) => {
    for (let full = 0; reading;) {
      const due = maintain && tally.reads > (full + 1) * readsEach * 0.8;
      await client.query(due ? 'VACUUM FULL t' : 'VACUUM t');
      if (due) full++;
      await client.query('SELECT pg_sleep(0.02)');
    }
  };
  const read = async (client: pg.Client, begin?: string) => {
    for (let n = 0; n < readsEach; n++) {
      // VACUUM FULL is safe for old snapshots, but it makes the index useless to them.
      if (begin && n % 10 === 0) await client.query(n > 0 ? `COMMIT; ${begin}` : begin);
      if ((await answer(client, READS[n % READS.length])) !== right[n % READS.length]) tally.wrong++;
      if ((await t.last(client)).route !== 'pass') tally.accelerated++;
      // A rebuild takes the same time however many reads could be made meanwhile.
      else await client.query('SELECT pg_sleep(0.05)');
      tally.reads++;
    }
    if (begin) await client.query('COMMIT');
  };

  const writers = await Promise.all([t.connect('direct'), t.connect('direct'), t.connect('proxy')]);
  const background = Promise.all([...writers.map(write), vacuum(await t.connect('direct'))]);
  const begins = [undefined, 'BEGIN', 'BEGIN ISOLATION LEVEL REPEATABLE READ'];
  await Promise.all(begins.map(async (begin) => read(await t.connect(), begin))).finally(() => (reading = false));
  await background;
  for (const [at, sql] of READS.entries()) expect(await answer(t.direct, sql)).toBe(right[at]);
  return tally;
}

test('no read is wrong under concurrent writes, rollbacks, prepared transactions and VACUUM', async () => {
  const tally = await race(300, true);
  expect(tally.wrong).toBe(0);
  expect(tally.commits).toBeGreaterThan(100);
  expect(tally.accelerated / tally.reads).toBeGreaterThan(0.6);
});

test('and it is the dirty set that makes it so', async () => {
  const { rows } = await t.direct.query("SELECT pg_get_functiondef('tidbit.dirty'::regproc) AS definition");
  const [{ definition }] = rows;
  await t.direct.query(definition.replace(/\$function\$[^]*\$function\$/, () => "$$ BEGIN RETURN '{}'; END $$"));
  try {
    expect((await race(60, false)).wrong).toBeGreaterThan(0);
  } finally {
    await t.direct.query(definition);
  }
});
