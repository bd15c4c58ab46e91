import { beforeEach, describe, expect, test } from 'vitest';
import { until, useTidbit } from '../support/harness.js';
import { m, WireClient } from '../support/wire-client.js';
import { createItems, seeded, useTwins } from './fixtures.js';

const t = useTidbit({ args: ['--max-message-size', '8MB'] });
const twins = useTwins(t);
beforeEach(() => createItems(t));

const int4 = (value: number) => Buffer.from(new Int32Array([value]).buffer).reverse();
const STATEMENTS = {
  rows: 'SELECT id, s, d FROM t WHERE a = $1 AND big > $2 AND b = 3',
  page: 'SELECT id, s, d FROM t WHERE a = $1 AND big > $2 ORDER BY d DESC, id LIMIT 9',
  direct: 'SELECT f, count(*), sum(big) FROM t WHERE a = $1 AND big > $2 GROUP BY f ORDER BY f',
  finished: 'SELECT s, avg(b), max(d) FROM t WHERE a = $1 AND big > $2 GROUP BY s HAVING count(*) > 1 ORDER BY s',
  join: 'SELECT t.id, n, s FROM t, (VALUES (1), (2)) v (n) WHERE a = $1 AND big > $2 AND b = 3 ORDER BY 1, 2',
};
const values = ['1', '5000'];

describe.each(Object.entries(STATEMENTS))('the extended protocol, on a %s statement', (kind, sql) => {
  const route = kind === 'direct' || kind === 'finished' ? 'aggregate' : 'rows';

  test('unnamed, named, and with every count of format codes', async () => {
    await twins.takes(route, m.run(sql, { values }), m.sync);
    await twins.same([m.parse(sql, 'named'), m.describe('S', 'named'), m.flush], 'T');
    for (const options of [
      { values },
      { values, formats: [0], resultFormats: [1] },
      { values: [int4(2), '7'], formats: [1, 0], resultFormats: [1, 0, 1] },
      { values: [null, '7'] },
    ]) {
      await twins.takes(route, m.bind({ statement: 'named', ...options }), m.describe(), m.execute(), m.sync);
      await twins.takes(route, m.bind({ statement: 'named', ...options }), m.execute(), m.sync);
    }
    await twins.takes(route, m.parse(sql, '', [21, 1700]), m.bind({ values }), m.execute(), m.sync);
  });

  test('a portal fetched in pieces, bound ahead or not', async () => {
    await twins.run('BEGIN');
    await twins.takes(route, m.parse(sql), m.bind({ portal: 'p', values }), m.execute('p', 2), m.sync);
    await twins.takes(route, m.parse(sql), m.bind({ portal: 'q', values, resultFormats: [1] }), m.sync);
    await twins.takes(route, m.parse(sql), m.bind({ portal: 'r', values }), m.execute('r'), m.sync);
    await t.direct.query('DELETE FROM t WHERE a = 1');
    for (const portal of ['p', 'q', 'r', 'p', 'q']) {
      await twins.same([m.describe('P', portal), m.execute(portal, 1), m.execute(portal), m.sync]);
    }
    await twins.same([m.parse(sql), m.bind({ portal: 'r', values }), m.execute('r'), m.sync]);
  });

  test('a portal bound before a Flush, outside a transaction block', async () => {
    await twins.same([m.parse(sql), m.bind({ portal: 'c', values }), m.describe('P', 'c'), m.flush], 'T');
    await twins.same([m.execute('c', 1), m.flush], 's');
    await twins.takes(route, m.execute('c'), m.close('P', 'c'), m.sync);
  });

  test('bad parameters and formats get the server’s errors, and the connection goes on', async () => {
    for (const options of [
      { values: ['x', '1'] },
      { values: ['1'] },
      { values: ['1', '2', '3'] },
      { values: ['99999999999', '1'] },
      { values: [Buffer.of(1), '1'], formats: [1, 0] },
      { values, formats: [0, 0, 0] },
      { values, formats: [7] },
      { values, resultFormats: [0, 1] },
      { values, resultFormats: [2] },
    ]) {
      for (const block of [false, true]) {
        if (block) await twins.run('BEGIN');
        expect((await twins.same([m.run(sql, options), m.run('SELECT 1'), m.sync])).at(-2)).toMatch(/^E/);
        await twins.same([m.run(sql, { values }), m.sync]);
        if (block) await twins.run('ROLLBACK');
      }
    }
    await twins.takes(route, m.run(sql, { values }), m.sync);
  });

  test('a pipeline of reads is accelerated throughout', async () => {
    await twins.run('SET tidbit.mode = require');
    const reads = ['1', '2', '3'].map((a) => m.run(sql, { values: [a, '0'] }));
    await twins.takes(route, ...reads, m.sync, ...reads, m.sync);
    await twins.takes(route, m.run('BEGIN'), ...reads, m.sync);
  });

  test('a table that changes under a prepared statement', async () => {
    const again = [m.bind({ statement: 'named', values }), m.describe(), m.execute(), m.sync];
    await twins.takes(route, m.parse(sql, 'named'), ...again);
    await t.direct.query('ALTER TABLE t ALTER a TYPE bigint, ADD extra int');
    await twins.same(again);
    await until(async () => (await twins.same(again)) && (await twins.proxy.route()) === route);
    await t.direct.query('ALTER TABLE t ALTER s TYPE varchar(9), ALTER f TYPE int USING f::int');
    await t.accelerated('SELECT id FROM t WHERE b = 1');
    expect((await twins.same(again))[0]).toMatch(/cached plan must not change result type/);
  });

  test('DEALLOCATE and DISCARD ALL', async () => {
    const again = [m.bind({ statement: 'named', values }), m.execute(), m.sync];
    for (const forget of ['DEALLOCATE named', 'DEALLOCATE ALL', "DO 'BEGIN EXECUTE ''DEALLOCATE '' || ''ALL''; END'"]) {
      await twins.takes(route, m.parse(sql, 'named'), ...again);
      await twins.run(forget);
      expect((await twins.same(again))[0]).toMatch(/^E ERROR 26000/);
    }
    await twins.same([m.parse(sql, 'named'), ...again]);
    await twins.run('DEALLOCATE named; PREPARE named (int, int) AS SELECT $1 + $2');
    await twins.same(again);
    await twins.run('DISCARD ALL');
    await twins.takes(route, m.parse(sql, 'named'), ...again);
  });
});

describe('pipelines', () => {
  const read = m.run('SELECT count(*) FROM t WHERE a = 99');
  const write = (id: number) => m.run(`INSERT INTO t (id, a) VALUES (${id}, 99)`);
  const stale = () => t.direct.query('ALTER TABLE t DISABLE TRIGGER ALL');

  test('a read after a write passes, and the write commits', async () => {
    await stale();
    const replies = await twins.proxy.exchange(write(-1), read, m.sync);
    expect(replies.filter((line) => /^[DCEZ]/.test(line))).toEqual(['C INSERT 0 1', 'D ["1"]', 'C SELECT 1', 'Z I']);
    expect(await twins.proxy.route()).toBe('pass pipeline');
    expect((await t.direct.query('SELECT FROM t WHERE id = -1')).rowCount).toBe(1);
  });

  test('in a block, a read after a write is accelerated, and a failed attempt costs the write nothing', async () => {
    expect(await twins.proxy.exchange(m.run('BEGIN'), write(-1), read, m.sync)).toContain('D ["1"]');
    expect(await twins.proxy.route()).toBe('aggregate');
    const replies = await twins.proxy.exchange(m.run('ALTER TABLE t DISABLE TRIGGER ALL'), write(-2), read, m.sync);
    expect(replies.slice(-3)).toEqual(['D ["2"]', 'C SELECT 1', 'Z T']);
    expect(await twins.proxy.route()).toBe('pass stale');
    await twins.proxy.exchange(m.query('COMMIT'));
    expect((await t.direct.query('SELECT FROM t WHERE a = 99')).rowCount).toBe(2);
  });

  test('a COPY whose only Sync the server ignored is not lost to a failed attempt', async () => {
    await twins.proxy.send(m.run('COPY t (id) FROM STDIN'), m.sync).until('G');
    const failing = m.run("SELECT count(*) FROM t WHERE s = 'none' AND a = 99 AND s::int > 7");
    await twins.proxy.exchange(m.raw('d', '-1\n'), m.raw('c'), failing, m.sync);
    expect(await twins.proxy.route()).toBe('pass pipeline');
    expect((await t.direct.query('SELECT FROM t WHERE id = -1')).rowCount).toBe(1);
  });

  test('an error skips the rest, accelerated or not', async () => {
    await twins.same([read, m.run('SELECT 1 / 0'), read, write(-1), m.sync, read, m.sync]);
    await twins.same([m.run('SELECT nope FROM t WHERE a = 1'), read, write(-1), m.sync]);
    await twins.same([m.run('SELECT id / 0 FROM t WHERE a = 1'), write(-1), m.sync]);
    await twins.same([m.run('SELECT 9 / (id - 15) FROM t WHERE a = 1'), write(-1), m.sync]);
    await twins.takes('aggregate', read, m.sync);
  });

  test('a setting made earlier in the pipeline applies', async () => {
    const sql = m.run('SELECT max(d) FROM t WHERE d < $1', { values: ['03/02/2024'] });
    const rows = (lines: string[]) => lines.filter((line) => line[0] === 'D');
    const messages = [m.run('BEGIN'), m.run("SET LOCAL DateStyle = 'German, DMY'"), sql, m.sync];
    expect(rows(await twins.proxy.exchange(...messages))).toEqual(['D ["02.02.2024"]']);
    expect(await twins.proxy.route()).toBe('aggregate');
  });

  test('a failed Parse does not replace the statement that has the name', async () => {
    await twins.same([m.parse('SELECT id FROM t WHERE b = 1 AND a = 1', 's'), m.sync]);
    const other = m.parse('SELECT id FROM t WHERE b = 2 AND a = 2', 's');
    await twins.same([other, m.sync, m.bind({ statement: 's' }), m.execute(), m.sync]);
    await twins.takes('rows', m.bind({ statement: 's' }), m.execute(), m.sync);
  });

  test('a simple Query drops the unnamed statement, and a pass leaves no transaction open', async () => {
    await twins.same([m.parse('SELECT 1'), m.sync]);
    await twins.takes('aggregate', m.query('SELECT count(*) FROM t'));
    await twins.same([m.bind(), m.execute(), m.sync]);
    await twins.run('RESET ALL');
    await twins.takes('pass no-index-call', m.query('SELECT id FROM t WHERE other = 1 AND id + other < 50'));
    await twins.run('DECLARE c CURSOR FOR SELECT id FROM t WHERE a = 1');
  });

  test('random sequences of messages get the same replies', async () => {
    const random = seeded(7);
    const pick = <T>(items: T[]) => items[random(items.length)];
    const texts = [
      ...Object.values(STATEMENTS),
      'SELECT count(*) FROM t WHERE a = $1 AND b <> $2',
      'SELECT 9 / (id - 15) FROM t WHERE a = $1 AND b > $2 AND id < 40',
      'SELECT nope FROM t WHERE a = $1 AND b = $2',
      'SELECT $1::int + $2::int',
    ];
    const control = ['BEGIN', 'BEGIN', 'COMMIT', 'ROLLBACK', 'ROLLBACK', 'SAVEPOINT s', 'ROLLBACK TO s'];
    const name = () => pick(['', '', 'x']);
    const steps = [
      () => m.run(pick(texts), { values }),
      () => m.run(pick(texts), { values, resultFormats: [1] }),
      () => m.run(pick(control)),
      () => Buffer.concat([m.close('S', 'x'), m.parse(pick(texts), 'x')]),
      () => m.parse(pick(texts), name()),
      () => m.bind({ statement: name(), portal: name(), values }),
      () => Buffer.concat([m.bind({ statement: 'x', values }), m.execute('', random(3))]),
      () => m.describe(pick(['S', 'P'] as const), name()),
      () => m.execute(name(), random(3)),
      () => m.close(pick(['S', 'P'] as const), name()),
      () => m.flush,
    ];
    for (let round = 0; round < 400; round++) {
      const simple = () => m.query(pick([...control, pick(texts).replace('$1', '2').replace('$2', '3')]));
      const messages =
        random(4) === 0 ? [simple()] : [...Array.from({ length: 1 + random(4) }, () => pick(steps)()), m.sync];
      await twins.same(messages);
    }
    const { rows } = await t.proxy.query('SHOW tidbit.stats');
    for (const route of ['rows', 'aggregate'])
      expect(Number(rows.find((row) => row.route === route).count)).toBeGreaterThan(50);
  });
});

describe('the relay', () => {
  test('input split at every byte', async () => {
    const messages = [m.run(STATEMENTS.direct, { values }), m.sync, m.query('SELECT id FROM t WHERE b = 1 AND a = 1')];
    const want = await twins.direct.exchange(...messages);
    for (const byte of Buffer.concat(messages)) {
      await new Promise((resolve) => twins.proxy.socket.write(Buffer.of(byte), () => setImmediate(resolve)));
    }
    expect(await twins.proxy.until('Z', 2)).toEqual(want);
    expect(await twins.proxy.route()).toBe('rows');
  });

  test('notices, notifications and several statements in one Query', async () => {
    await twins.run(
      'CREATE FUNCTION pg_temp.loud(n int) RETURNS int LANGUAGE plpgsql AS $$ BEGIN RAISE NOTICE $x$%$x$, n; RETURN n; END $$',
    );
    await t.accelerated('SELECT count(*) FROM t');
    await twins.takes('rows', m.query('SELECT pg_temp.loud(id) FROM t WHERE a = 1 AND b = 2'));
    await twins.same([m.run('SELECT 1 / (pg_temp.loud(id) - id) FROM t WHERE a = 1 AND b = 2'), m.sync]);
    await twins.takes('pass multiple-statements', m.query('SELECT count(*) FROM t; SELECT nope FROM t; SELECT 1'));
    await twins.run('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM t; COMMIT');
    await twins.run('LISTEN news');
    await t.direct.query("NOTIFY news, 'extra'");
    expect(await twins.proxy.until('A')).toEqual(['A news extra']);
  });

  test('a statement with side effects that fails does not run twice', async () => {
    await t.direct.query('CREATE SEQUENCE q');
    const sql = "SELECT nextval('q') / (id - id) FROM t WHERE a = 1";
    await expect(t.proxy.query(sql)).rejects.toMatchObject({ code: '22012' });
    expect((await t.direct.query('SELECT last_value FROM q')).rows).toEqual([{ last_value: '1' }]);
  });

  test('COPY in, with a Sync in the middle or a bad row, and COPY out', async () => {
    await twins.run('CREATE TEMP TABLE sink (n int)');
    const count = [m.run('SELECT count(*) FROM t WHERE a = 1'), m.sync];
    for (const data of ['2\n', 'bad\n']) {
      await twins.same([m.run('COPY sink FROM STDIN'), m.sync], 'G');
      await twins.same([m.raw('d', '1\n'), m.sync, m.raw('d', data), m.raw('c'), m.sync, ...count], 'Z', 2);
      expect(await twins.proxy.route()).toBe('aggregate');
    }
    await twins.same([m.query('COPY sink FROM STDIN'), m.raw('d', '3\n'), m.raw('f', 'no\0'), ...count]);
    await twins.takes(
      'rows',
      m.query('COPY (SELECT id, s FROM t WHERE a = 1 AND b = 2) TO STDOUT (FORMAT csv, HEADER)'),
    );
    await twins.takes('rows', m.run('COPY (SELECT count(*) FROM t WHERE a = 1) TO STDOUT (FORMAT binary)'), m.sync);
  });

  test('a slow reader of a huge result holds the server back, and gets it all', async () => {
    const client = twins.proxy;
    client.socket.pause();
    client.send(m.query("SELECT repeat('x', 100000), id FROM t WHERE a = 1"));
    const blocked = "SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'ClientWrite'";
    await until(async () => (await t.direct.query(blocked)).rowCount === 1);
    await t.accelerated('SELECT count(*) FROM t');
    client.socket.removeAllListeners('data');
    let [bytes, tail] = [0, ''];
    client.socket.on('data', (chunk: Buffer) => {
      bytes += chunk.length;
      tail = (tail + chunk.toString('latin1', Math.max(chunk.length - 30, 0))).slice(-30);
    });
    client.socket.resume();
    await until(() => tail.includes('SELECT 572'));
    expect(bytes).toBeGreaterThan(572 * 100000);
  });

  test('writes that a client sends just before it hangs up are not lost', async () => {
    const messages = [m.query('SELECT count(*) FROM t'), m.query('INSERT INTO t (id) VALUES (-1)'), m.raw('X')];
    twins.proxy.socket.end(Buffer.concat(messages));
    expect((await twins.proxy.until('?')).slice(-3)).toEqual(['C INSERT 0 1', 'Z I', 'closed']);
    expect((await t.direct.query('SELECT FROM t WHERE id = -1')).rowCount).toBe(1);
  });

  test.each([
    ['an unknown type', m.raw('?', 'x'), /08P01 invalid frontend message type 63/],
    ['a length below four', Buffer.from('Q\0\0\0\x01', 'latin1'), /08P01 invalid message length/],
    ['a negative length', Buffer.from('Q\xff\xff\xff\xff', 'latin1'), /08P01 invalid message length/],
    ['a huge Sync', Buffer.from('S\0\x10\0\0', 'latin1'), /08P01 invalid message length/],
    ['an oversized Query', Buffer.from('Q\x01\0\0\0', 'latin1'), /54000 message is too large/],
    ['an unterminated string', m.raw('Q', 'SELECT 1'), /08P01 invalid string/],
    ['a short Parse', m.raw('P', '\0SELECT 1\0\0\x05'), /08P01 insufficient data/],
  ])('%s closes that connection alone, after the replies that it is owed', async (_, message, error) => {
    const replies = await twins.proxy.send(m.query('SELECT 1'), message).until('?');
    expect(replies.slice(1)).toEqual(['D ["1"]', 'C SELECT 1', 'Z I', expect.stringMatching(error), 'closed']);
    await t.accelerated('SELECT count(*) FROM t');
  });

  test('garbage never harms the proxy or its other clients', async () => {
    const random = seeded(11);
    const valid = Buffer.concat([m.run(STATEMENTS.direct, { values }), m.sync, m.query('SHOW tidbit.last')]);
    for (let round = 0; round < 60; round++) {
      const client = await WireClient.open(t.server.url(), {
        options: `-c search_path=${t.schema} -c tidbit.mode=force`,
      });
      const damaged = Buffer.from(valid);
      for (let n = 1 + random(3); n > 0; n--)
        damaged[random(2) ? random(damaged.length) : damaged.length - 1 - random(70)] = random(256);
      client.socket.end(damaged);
      expect((await client.until('?')).join('\n')).not.toMatch(/internal error in the proxy/);
    }
    await t.accelerated('SELECT count(*) FROM t');
  });

  test('a cancel request ends a rewritten statement, and the original does not run', async () => {
    twins.proxy.send(m.query('SELECT pg_sleep(60) FROM t WHERE a = 1'));
    const sleeping =
      "SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND query LIKE '%tidbit.dirty%' AND datname = current_database()";
    await until(async () => (await t.direct.query(sleeping)).rowCount === 1);
    await twins.proxy.cancel();
    expect((await twins.proxy.until('Z')).slice(-2)).toEqual([expect.stringMatching(/^E ERROR 57014/), 'Z I']);
    await twins.takes('aggregate', m.query('SELECT count(*) FROM t'));
  });

  test('a time-out fails the transaction, as it would have', async () => {
    await twins.run("BEGIN; SET LOCAL statement_timeout = '300ms'");
    const replies = await twins.proxy.exchange(m.query('SELECT pg_sleep(60) FROM t WHERE a = 1'));
    expect(replies.slice(-2)).toEqual([expect.stringMatching(/^E ERROR 57014/), 'Z E']);
    expect(await twins.proxy.exchange(m.query('ROLLBACK'))).toEqual(['C ROLLBACK', 'Z I']);
  });
});
