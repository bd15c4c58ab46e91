import { expect, test } from 'vitest';
import { oidOf, useRig, type Host } from './rig.js';

const rig = useRig({ refreshMs: 2 });

const ROUNDS = 40;

test.each([
  ['a plain table', 'CREATE TABLE t (id int, a int, s text)'],
  [
    'a partitioned table',
    `CREATE TABLE t (id int, a int, s text) PARTITION BY HASH (a);
     CREATE TABLE t0 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 0);
     CREATE TABLE t1 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 1)`,
  ],
])('two proxies agree with %s under writes, vacuums and eager pruning', async (_, create) => {
  await rig.sql(`${create}; INSERT INTO t SELECT i, i % 5, i % 3 FROM generate_series(0, 149) i`);
  await rig.index('ix', 't', ['a', 's']);
  const oid = await oidOf(rig.client, 't');
  const second = await rig.openHost({ refreshMs: 20 });
  await second.agent.settle([oid]);
  const tally = { exact: 0, dirty: 0, refused: 0 };
  let running = true;

  async function repeat(statements: (round: number) => string[]): Promise<void> {
    const client = await rig.connect();
    for (let round = 0; running; round++) for (const sql of statements(round)) await client.query(sql);
  }

  /** Each writer has rows of its own, so that none deadlocks. */
  const write = (writer: number) =>
    repeat((round) => {
      const id = ((round * 7) % 50) * 3 + writer;
      return [
        'BEGIN',
        `UPDATE t SET a = ${round % 5}, s = nullif(${round % 4}, 3) WHERE id = ${id}`,
        `SAVEPOINT s; DELETE FROM t WHERE id = ${id}`,
        round % 2 ? 'ROLLBACK TO s' : `INSERT INTO t VALUES (${id}, ${round % 6}, 'new')`,
        round % 5 ? 'COMMIT' : 'ROLLBACK',
      ];
    });

  async function read(host: Host, isolation: string): Promise<void> {
    const client = await rig.connect();
    for (let exact = 0; exact < ROUNDS;) {
      const lease = host.agent.lease(oid);
      await client.query(`BEGIN ISOLATION LEVEL ${isolation}; LOCK t IN ACCESS SHARE MODE; SELECT 1`);
      const dirty = lease && (await host.compare(client, 't', lease).finally(() => lease.release()));
      await client.query('COMMIT');
      if (dirty !== undefined) exact++;
      tally[dirty === undefined ? 'refused' : dirty > 0 ? 'dirty' : 'exact']++;
    }
  }

  const background = Promise.all([
    ...[0, 1, 2].map(write),
    repeat((round) => [
      round === 10 ? 'VACUUM FULL t' : 'VACUUM (TRUNCATE false) t',
      'SELECT tidbit.prune_marks(1000)',
    ]),
  ]);
  const readers = [rig.host, second].flatMap((host) => [read(host, 'READ COMMITTED'), read(host, 'REPEATABLE READ')]);
  await Promise.race([Promise.all(readers), background]).finally(() => (running = false));
  await background;
  expect(tally.dirty).toBeGreaterThan(ROUNDS);
  for (const host of [rig.host, second]) await host.current(rig.client);
});
