import { cpSync, existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { CheckpointError, Manifest } from '../../src/agent/checkpoint/manifest.js';
import { createIndex, Host, type HostOptions, oidOf } from '../agent/rig.js';
import { until } from '../support/until.js';
import { expectLoaded, expectRejected, logged, scratchDirectory, Site, tableDirectory } from './site.js';

async function open(site: Site, options?: HostOptions): Promise<Host> {
  const host = await Host.open(site.database.url(), { dataDir: site.dataDir, checkpointInterval: 0, ...options });
  onTestFinished(() => host.close());
  return host;
}

/** A site whose checkpoint has two row groups and a live bitmap, and lacks a write. */
async function checkpointed(options?: HostOptions, setup = ''): Promise<Site> {
  const site = await Site.open(500);
  await site.direct.query(setup);
  const host = await open(site, options);
  await createIndex(site.direct, 'ix', 't', ['a', 'upper(s)']);
  await host.current(site.direct);
  await site.direct.query('UPDATE t SET a = 9 WHERE id < 20');
  await host.close();
  await site.direct.query(`UPDATE t SET s = 'new' WHERE id % 50 = 0`);
  return site;
}

/** Starts an agent, and compares every row of its index with the table. */
async function restart(site: Site, options?: HostOptions): Promise<Host> {
  const host = await open(site, options);
  await host.current(site.direct);
  return host;
}

const filesOf = (site: Site) => tableDirectory(site.dataDir, 'test');

async function count(site: Site, rows: string): Promise<number> {
  return Number((await site.direct.query(`SELECT count(*) FROM tidbit.${rows}`)).rows[0].count);
}

test('damage to any file is reported, and the next checkpoint is whole', async () => {
  const site = await checkpointed();
  const names = readdirSync(filesOf(site));
  expect(names).toHaveLength(4);
  const flip = (path: string) => {
    const bytes = readFileSync(path);
    bytes[bytes.length - 9] ^= 1;
    writeFileSync(path, bytes);
  };
  const damages: [string, (path: string) => void][] = [
    ...names.map((name): [string, typeof flip] => [name, flip]),
    [names[0], (path) => writeFileSync(path, '')],
    [names[1], rmSync],
  ];
  let dataDir = '';
  for (const [name, damage] of damages) {
    cpSync(site.dataDir, (dataDir = scratchDirectory()), { recursive: true });
    damage(join(tableDirectory(dataDir, 'test'), name));
    const host = await restart(site, { dataDir });
    await expectRejected(host, 'damaged');
    await host.close();
  }
  await expectLoaded(await restart(site, { dataDir }));
}, 90_000);

test('no change to a manifest goes unnoticed, even with a checksum to match', async () => {
  const site = await checkpointed();
  const path = join(filesOf(site), 'manifest');
  const file = readFileSync(path);
  const splice = fc.tuple(fc.oneof(fc.nat(90), fc.nat(file.length)), fc.nat(20), fc.uint8Array({ maxLength: 8 }));
  const property = fc.property(splice, ([at, length, bytes]) => {
    const changed = Buffer.concat([file.subarray(0, at), bytes, file.subarray(at + length)]);
    fc.pre(!changed.equals(file));
    expect(() => Manifest.decode(changed)).toThrow(CheckpointError);
  });
  fc.assert(property, { seed: 1, numRuns: 3000 });
  expect(() => Manifest.decode(Buffer.from(file.toString().replace(' 1 ', ' 2 ')))).toThrow('format version 2');

  const manifest = Manifest.decode(file);
  const contents = manifest.contents();
  writeFileSync(path, Manifest.of(manifest.origin, { ...contents, groups: contents.groups.slice(1) }).encode());
  await expectRejected(await restart(site), 'too old', 'does not know it');
});

test.each(['cluster', 'timeline', 'database'].map((other, place) => ({ other, place })))(
  'the checkpoint of another $other is foreign, even if the row was copied too',
  async ({ other, place }) => {
    const site = await checkpointed();
    const path = join(filesOf(site), 'manifest');
    const ours = Manifest.decode(readFileSync(path));
    const theirs = Manifest.of(ours.origin.split('/').with(place, '00000002').join('/'), ours.contents());
    writeFileSync(path, theirs.encode());
    await site.direct.query('UPDATE tidbit.generation SET id = $1 WHERE id = $2', [theirs.id, ours.id]);
    await expectRejected(await restart(site), 'foreign', other);
  },
);

test.each([
  ['too old', 'no longer keeps', `UPDATE tidbit.generation SET expires = now()`],
  ['too old', 'no longer keeps', `SELECT setval('tidbit.overflow', 1)`],
  ['too old', 'a build is quicker', 'UPDATE t SET id = id;'.repeat(21)],
  ['outdated', 'changed', 'VACUUM FULL t'],
  ['outdated', 'changed', 'UPDATE tidbit.definition SET build = gen_random_uuid()'],
  ['outdated', 'changed', 'ALTER TABLE t DISABLE TRIGGER USER; UPDATE t SET a = 1; ALTER TABLE t ENABLE TRIGGER USER'],
])('a checkpoint is %s (%s), case %#', async (kind, cause, sql) => {
  const site = await checkpointed();
  await site.direct.query(sql);
  await expectRejected(await restart(site), kind, cause);
});

test('only the partitions that were rewritten are read again', async () => {
  const site = await checkpointed(
    {},
    `ALTER TABLE t RENAME TO old; CREATE TABLE t (LIKE old) PARTITION BY RANGE (id);
    CREATE TABLE t1 PARTITION OF t FOR VALUES FROM (0) TO (400); CREATE TABLE t2 PARTITION OF t DEFAULT;
    INSERT INTO t SELECT * FROM old`,
  );
  await site.direct.query('VACUUM FULL t2');
  const host = await restart(site);
  expect(logged(host, 'checkpoint loaded')).toHaveLength(1);
  expect(logged(host, 'building index')).toMatchObject([{ pages: 1 }]);
});

test('loading keeps to max-memory, and the checkpoint stays for a start with more', async () => {
  const site = await checkpointed();
  const host = await open(site, { maxBytes: 256 });
  await host.reaches('ix', 'failed', 'out of index memory');
  expect(logged(host, 'checkpoint is too large')).not.toEqual([]);
  await host.close();
  await expectLoaded(await restart(site));
});

test("a disabled table's checkpoint is not trusted, even from a copy, and a dropped index leaves nothing", async () => {
  const site = await checkpointed();
  const [files, copy] = [filesOf(site), scratchDirectory()];
  cpSync(site.dataDir, copy, { recursive: true });
  let host = await restart(site);
  host.agent.disable(await oidOf(site.direct, 't'), 'wrong');
  await host.close();
  expect(existsSync(files)).toBe(false);
  host = await restart(site, { dataDir: copy });
  await expectRejected(host, 'too old');
  await host.close();

  const copied = tableDirectory(copy, 'test');
  await site.direct.query('DROP TABLE t');
  await open(site, { dataDir: copy });
  await until(async () => !existsSync(copied) && (await count(site, 'generation')) === 0);
});

test('marks are kept for a checkpoint until it expires', async () => {
  const site = await checkpointed();
  await restart(site, { dataDir: undefined });
  await until(async () => (await count(site, 'mark')) === 10);
  await site.direct.query('UPDATE tidbit.generation SET expires = now() WHERE proxy IS NULL');
  await until(async () => (await count(site, 'mark')) === 0);
});

test('a checkpoint gives up its marks before they overflow', async () => {
  const site = await checkpointed();
  const host = await restart(site);
  await site.direct.query(`SELECT tidbit.limit_marks('256kB')`);
  for (let i = 0; i < 6; i++) await site.direct.query('UPDATE t SET a = a + 1');
  await until(async () => (await count(site, 'mark')) === 0);
  await host.current(site.direct);
  expect(logged(host, 'building index')).toEqual([]);
});

test('a replaced checkpoint soon expires, unless it was asked for', async () => {
  const site = await checkpointed();
  const host = await restart(site, { checkpointInterval: 20 });
  const lasting = () => count(site, `generation WHERE expires > now() + '1 day'`);
  await host.agent.checkpoint();
  for (let round = 0; round < 3; round++) {
    const manifest = () => readFileSync(join(filesOf(site), 'manifest'), 'utf8');
    const before = manifest();
    await site.direct.query('UPDATE t SET a = a + 1 WHERE id = 1');
    await until(() => manifest() !== before);
  }
  await host.close();
  expect(await lasting()).toBe(2);
});

test('databases share a directory, whatever their names', async () => {
  const sites = [await Site.open(100), await Site.open(200)];
  const dataDir = scratchDirectory();
  for (const [site, name] of [
    [sites[0], '..'],
    [sites[1], 'a/b'],
  ] as const) {
    const host = await open(site, { dataDir, name });
    await createIndex(site.direct, 'ix', 't', ['a']);
    await host.current(site.direct);
    await host.close();
  }
  expect(readdirSync(dataDir)).toEqual(['%2E%2E', 'a%2Fb']);
  await expectLoaded(await restart(sites[0], { dataDir, name: '..' }));
  await expectLoaded(await restart(sites[1], { dataDir, name: 'a/b' }));
});
