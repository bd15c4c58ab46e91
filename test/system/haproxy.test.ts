import { expect, onTestFinished, test } from 'vitest';
import { freePort, isRunning, terminate } from '../support/child.js';
import { connect, lastStatement } from '../support/client.js';
import { docExamples } from '../support/doc-examples.js';
import { until } from '../support/until.js';
import { createIndex, createTable, Pair, shuffle, Site, valueOf } from '../topology/site.js';
import { Tool } from './tool.js';

const site = new Site();
const env = { TIDBIT_HTTP_TOKEN: 'token-of-the-health-check' };

/** Starts HAProxy with the configuration in the docs, moved to loopback, and returns its port. */
async function startHaproxy(proxies: { port: number; httpPort?: number }[]): Promise<number> {
  const port = await freePort();
  const [{ code }] = docExamples('docs/topologies.md', 'haproxy');
  const config = code.replace(/bind .*/, `bind 127.0.0.1:${port}`).replace(/server tidbit(\d) .*/g, (_, number) => {
    const { port, httpPort } = proxies[number - 1];
    return `server tidbit${number} 127.0.0.1:${port} port ${httpPort}`;
  });
  const { child, output } = new Tool('haproxy', ['-db', '-f', site.file('haproxy.cfg', config)], env);
  site.own(child, () => terminate(child, 'SIGKILL'));
  await until(async () => {
    if (!isRunning(child)) throw new Error(`HAProxy did not start: ${output.stderr}`);
    const client = await connect(`postgres://postgres@127.0.0.1:${port}/postgres`).catch(() => undefined);
    await client?.end();
    return client;
  });
  return port;
}

test('with one of two proxies killed under load, clients carry on through the other', async () => {
  const database = await site.database();
  const direct = await site.client(database.url());
  await direct.query(`${createTable('t')}; CREATE TABLE log (entry integer)`);
  const start = () => site.proxy({ upstream: database.url(), args: ['--http', '127.0.0.1:0'], env });
  const proxies = await Promise.all([start(), start()]);
  const url = `postgres://postgres@127.0.0.1:${await startHaproxy(proxies)}/${database.name}`;
  await (await site.client(url)).query(createIndex('t'));
  for (const proxy of proxies) await new Pair(await site.client(proxy.url()), direct).accelerates('t');

  const rounds = [0, 0, 0, 0];
  const acknowledged: number[] = [];
  const answers = new Set<string>();
  let [entries, cuts, stopped] = [0, 0, false];
  const clients = await Promise.all(rounds.map(() => site.client(url)));
  const load = Promise.all(
    clients.map(async (client, at) => {
      while (!stopped) {
        try {
          const entry = ++entries;
          await client.query('INSERT INTO log VALUES ($1)', [entry]);
          acknowledged.push(entry);
          answers.add(
            `${await valueOf(client, 'SELECT count(*) FROM t WHERE a = 3')} ${(await lastStatement(client)).route}`,
          );
          answers.add(
            `${(await client.query('SELECT id FROM t WHERE a = 3')).rowCount} ${(await lastStatement(client)).route}`,
          );
          rounds[at]++;
        } catch (error) {
          if (!/terminated|ECONNRESET|EPIPE|not queryable/.test(String(error))) throw error;
          cuts++;
          client = await site.client(url);
        }
      }
    }),
  );
  const stopWrites = shuffle(await site.client(database.url()), 't');
  const progress = () => {
    const before = [...rounds];
    return Promise.race([load, until(() => rounds.every((count, at) => count >= before[at] + 20))]);
  };

  try {
    await progress();
    await proxies[0].kill();
    await progress();
  } finally {
    stopped = true;
    expect(await stopWrites()).toBeGreaterThan(0);
    await load;
  }
  // The killed proxy had some of the clients, and each of them was cut once.
  expect(cuts).toBeGreaterThan(0);
  expect(cuts).toBeLessThan(clients.length);
  expect([...answers].sort()).toEqual(['200 aggregate', '200 rows']);
  const { rowCount } = await direct.query('SELECT FROM log WHERE entry = ANY ($1)', [acknowledged]);
  expect(rowCount).toBe(acknowledged.length);
});

// It is here because it has to wait for the server's time-out.
test('a proxy that is stopped during a build gives up its lock and its snapshot', { timeout: 120_000 }, async () => {
  const database = await site.database();
  const direct = await site.client(database.url());
  // More than the sockets' buffers can take.
  await direct.query(createTable('t', 1_500_000));
  const proxy = await site.proxy({ upstream: database.url() });
  await (await site.client(proxy.url())).query('CREATE INDEX CONCURRENTLY ON t USING tidbit (id, a, b)');

  const copying = async () => {
    const sql = `SELECT FROM pg_stat_activity WHERE datname = current_database() AND query LIKE 'COPY%'`;
    return (await direct.query(sql)).rowCount;
  };
  await until(copying);
  process.kill(proxy.pid, 'SIGSTOP');
  // Its client would wait for it to hang up.
  onTestFinished(() => proxy.kill());
  await until(async () => !(await copying()), { timeout: 75_000, what: () => 'the server to end the build' });
  await direct.query(`SET lock_timeout = '20s'; ALTER TABLE t ADD c integer`);
});
