import { execFileSync, spawnSync } from 'node:child_process';
import { cpSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, watch, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { startPostgres } from '../support/postgres.js';
import { until } from '../support/until.js';
import { expectLoaded, expectRejected, logged, scratchDirectory, Site } from './site.js';

const NO_TIMER = ['--checkpoint-interval', '0'];

test('a restart under writes loads and catches up: after a stop, a kill, and a kill during a checkpoint', async () => {
  const site = await Site.open(70_000);
  let proxy = await site.startAndIndex(NO_TIMER);
  await site.write();
  await site.expectAccelerated(proxy);
  expect(await proxy.stop()).toBe(0);

  proxy = await site.start(['--checkpoint-interval', '100ms']);
  await site.expectAccelerated(proxy);
  await expectLoaded(proxy);
  await until(() => logged(proxy, 'checkpoint written').length >= 2);
  await proxy.kill();
  // As days later: the dead proxy has expired, and somebody has pruned what it kept.
  await site.direct.query('DELETE FROM tidbit.proxy');
  await site.direct.query(`SELECT tidbit.prune_checkpoints(), tidbit.prune_generations(NULL, 0, '{}')`);
  await site.direct.query('SELECT tidbit.prune_marks(100000)');

  proxy = await site.start(['--checkpoint-interval', '100ms']);
  await site.expectAccelerated(proxy);
  await expectLoaded(proxy);
  const watcher = watch(site.files);
  await new Promise((resolve) => watcher.once('change', () => resolve(proxy.kill())));
  watcher.close();

  proxy = await site.start(NO_TIMER);
  await site.expectAccelerated(proxy);
  await expectLoaded(proxy);
  const { groups } = await site.checkpoint(proxy);
  const names = readdirSync(site.files);
  expect(names.filter((name) => !readFileSync(join(site.files, 'manifest'), 'utf8').includes(name))).toEqual([
    'manifest',
  ]);
  expect(names.length).toBeGreaterThan(Number(groups));
}, 90_000);

test('the command writes what changed, for the owner alone, and a copy serves a second proxy', async () => {
  const site = await Site.open(70_000);
  const proxy = await site.startAndIndex(NO_TIMER);
  expect(await site.command(proxy)).toEqual({
    code: 0,
    out: expect.stringMatching(/public\.t +70,000 +2 +2 /),
    err: '',
  });
  for (const name of ['', ...(readdirSync(site.dataDir, { recursive: true }) as string[])]) {
    const status = statSync(join(site.dataDir, name));
    expect(status.mode & 0o777, name).toBe(status.isDirectory() ? 0o700 : 0o600);
  }
  const stranger = await site.database.createRole();
  const asking = site.through(proxy, (client) => client.query('SHOW tidbit.checkpoint'), stranger);
  await expect(asking).rejects.toMatchObject({ code: '42501' });

  const copy = join(scratchDirectory(), 'copy');
  cpSync(site.dataDir, copy, { recursive: true });
  expect(await site.checkpoint(proxy)).toMatchObject({ groups_written: '0', bytes_written: '0' });
  await site.direct.query('UPDATE t SET a = 3 WHERE id = 1');
  const second = await site.checkpoint(proxy);
  expect(second).toMatchObject({ groups: '3', groups_written: '1' });
  expect(Number(second.bytes_written)).toBeLessThan(10_000);

  const [other, intruder] = await Promise.all([site.start(NO_TIMER, copy), site.start(NO_TIMER)]);
  await site.write();
  for (const each of [other, intruder]) {
    await site.expectAccelerated(each);
    await expectLoaded(each);
  }
  expect(await site.checkpoint(other)).toMatchObject({ problem: null });
  expect(await site.command(intruder)).toMatchObject({
    code: 1,
    err: expect.stringContaining(`in use by process ${proxy.pid}`),
  });
  expect(await site.checkpoint(proxy)).toMatchObject({ problem: null });
}, 90_000);

test('a server that is restored to an earlier state does not know a later checkpoint', async () => {
  const server = await startPostgres();
  onTestFinished(() => server.destroy());
  const site = await Site.open(3000, { server });
  let proxy = await site.startAndIndex(NO_TIMER);
  await server.stop();
  const backup = join(scratchDirectory(), 'backup');
  execFileSync('cp', ['-a', server.dataDirectory, backup]);
  await server.start();
  await (await site.database.connect()).query('UPDATE t SET a = 3');
  await site.expectAccelerated(proxy);
  expect(await site.checkpoint(proxy)).toMatchObject({ problem: null });
  await proxy.kill();

  await server.stop();
  rmSync(server.dataDirectory, { recursive: true });
  execFileSync('cp', ['-a', backup, server.dataDirectory]);
  await server.start();
  await site.write();
  proxy = await site.start();
  await site.expectAccelerated(proxy);
  await expectRejected(proxy, 'too old', 'does not know it');
}, 90_000);

test('a directory that cannot be made costs only checkpoints, until it can', async () => {
  const site = await Site.open(3000);
  writeFileSync(site.dataDir, 'a file');
  const proxy = await site.startAndIndex();
  await site.write();
  await until(() => logged(proxy, 'data directory cannot be used').length > 0);
  expect(await site.checkpoint(proxy)).toMatchObject({ problem: expect.stringContaining('ENOTDIR') });
  await site.expectAccelerated(proxy);

  rmSync(site.dataDir);
  mkdirSync(site.dataDir);
  expect(await site.checkpoint(proxy)).toMatchObject({ problem: null });
}, 60_000);

test.skipIf(spawnSync('prlimit', ['--version']).error)(
  'a full disk leaves the last checkpoint whole',
  async () => {
    const site = await Site.open(20_000);
    let proxy = await site.startAndIndex(NO_TIMER);
    await site.checkpoint(proxy);
    const before = readdirSync(site.files);
    execFileSync('prlimit', [`--pid=${proxy.pid}`, '--fsize=4000']);
    await site.direct.query(`UPDATE t SET s = md5(id::text) WHERE id % 10 = 0`);
    await site.write();
    expect(await site.checkpoint(proxy)).toMatchObject({ problem: expect.stringContaining('EFBIG') });
    expect(readdirSync(site.files)).toEqual(before);
    await site.expectAccelerated(proxy);
    expect(await proxy.stop()).toBe(0);
    expect(logged(proxy, 'checkpoint not written')).toHaveLength(1);

    proxy = await site.start();
    await site.expectAccelerated(proxy);
    await expectLoaded(proxy);
  },
  60_000,
);
