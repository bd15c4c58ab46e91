import { expect, test } from 'vitest';
import { until } from '../support/until.js';
import { bareSite, busySite, CREATE_INDEX } from './site.js';

test('max-memory refuses an index by its estimate, warns near the limit, and spares the other indexes', async () => {
  const site = await busySite({ args: ['--max-memory', '4MB'] });
  await site.direct(`CREATE TABLE wide AS SELECT repeat(md5(i::text), 8) AS a FROM generate_series(1, 30000) i;
    ANALYZE wide`);
  await expect(site.proxied('CREATE INDEX too_big ON wide USING tidbit (a)')).rejects.toMatchObject({
    code: '55000',
    detail: expect.stringMatching(/needs about [\d.]+ MB, and .* of 4 MB are in use/),
  });
  expect(await site.proxied('SHOW tidbit.indexes')).toMatchObject([{ name: 'bits', state: 'ready' }]);
  expect(await site.direct("SELECT FROM pg_trigger WHERE tgrelid = 'wide'::regclass")).toEqual([]);

  await site.direct('CREATE TABLE snug AS TABLE wide LIMIT 12500; ANALYZE snug');
  await site.proxied('CREATE INDEX fits ON snug USING tidbit (a)');
  expect(await site.logged('index memory is nearly full')).toMatchObject({ limit: '4 MB' });
  await site.proxied('DROP INDEX fits');
  await site.expectRecovery();
});

test('marks stay bounded while no proxy runs, and the next one rebuilds', async () => {
  const site = await busySite();
  await site.proxy.kill();
  await site.direct("SELECT tidbit.limit_marks('1MB')");
  // Their marks would take 5 MB.
  await site.direct('INSERT INTO t SELECT 100000 + i, -2, i FROM generate_series(1, 100000) i');
  const [{ bytes }] = await site.direct("SELECT pg_relation_size('tidbit.mark') AS bytes");
  expect(Number(bytes)).toBeLessThan(1.5 * 2 ** 20);

  await site.startProxy();
  await site.expectRecovery({ disconnects: true });
});

test('CREATE INDEX waits for an open writer without queueing the application behind it', async () => {
  const site = await bareSite();
  site.startLoad();
  const holder = await site.database.connect();
  await holder.query('BEGIN; INSERT INTO t VALUES (0, -2, 0)');
  let created = false;
  const creating = site.proxied(CREATE_INDEX).then(() => (created = true));
  const waiting = `SELECT FROM pg_stat_activity
    WHERE datname = current_database() AND query ~ 'create_index' AND pid <> pg_backend_pid()`;
  await until(async () => (await site.direct(waiting)).length > 0);
  await site.sees('passed', 50);
  expect(created).toBe(false);

  await holder.query('COMMIT');
  await creating;
  await site.expectRecovery();
});
