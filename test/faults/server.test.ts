import { execFileSync } from 'node:child_process';
import { renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { startPostgres, type Postgres } from '../support/postgres.js';
import { busySite, write } from './site.js';

let server: Postgres;
beforeAll(async () => void (server = await startPostgres()));
afterAll(() => server.destroy());

test('the server crashes', async () => {
  const site = await busySite({ server });
  await server.crash();
  await server.start();
  expect(server.log()).toContain('automatic recovery in progress');
  await site.expectRecovery({ disconnects: true });
});

test('the server is restored to an earlier state, and uses its transaction ids and ctids again', async () => {
  const site = await busySite({ server });
  const backup = join(server.directory, 'backup');
  await server.stop();
  execFileSync('cp', ['-a', server.dataDirectory, backup]);
  const backedUp = site.receipts.length;
  await server.start();
  await site.sees('accelerated', 200);

  await server.stop();
  rmSync(server.dataDirectory, { recursive: true });
  renameSync(backup, server.dataDirectory);
  const undone = site.receipts.splice(backedUp);
  await server.start();
  await site.expectRecovery({ disconnects: true });
  expect(await site.proxied(`SELECT id FROM t WHERE k = -1 AND id = ${-undone.at(-1)!}`)).toEqual([]);
});

test.each(['COMMIT', 'ROLLBACK'])('a writer stays open over many generations, until its %s', async (ending) => {
  const site = await busySite();
  const writer = await site.database.connect();
  await writer.query(`BEGIN; ${write(2, 1_000_001)}; UPDATE t SET v = v WHERE id % 20 = 2 AND id > 0`);
  await site.sees('accelerated', 100);
  await writer.query(ending);
  if (ending === 'COMMIT') site.receipts.push(1_000_001);
  await site.expectRecovery();
});

test('a REPEATABLE READ reader keeps its old answers through writes, VACUUM and a rebuild', async () => {
  const site = await busySite();
  const reader = await site.connect();
  const receipts = async () => (await reader.query('SELECT count(*), min(id) FROM t WHERE k = -1')).rows;
  await reader.query('BEGIN ISOLATION LEVEL REPEATABLE READ; SET LOCAL tidbit.mode = off');
  const before = await receipts();
  await reader.query('SET LOCAL tidbit.mode = force');
  for (const disturb of [() => site.direct('VACUUM t'), () => site.proxied('REINDEX INDEX bits')]) {
    await site.sees('accelerated', 50);
    await disturb();
    await site.read(reader);
    expect(await receipts()).toEqual(before);
  }
  await reader.end();
  await site.expectRecovery();
});

test('a bulk load passes queries through until the index has it', async () => {
  const site = await busySite({ relayed: true });
  // The agent is held back, so that the time in between can be seen.
  site.relay.stallAfterBytes = 0;
  await site.direct('INSERT INTO t SELECT 100000 + i, -2, i FROM generate_series(1, 200000) i');
  await site.sees('passed', 1);
  site.relay.resume();
  await site.expectRecovery();
  const [index] = await site.proxied('SHOW tidbit.indexes');
  expect(Number(index.rows)).toBeGreaterThan(220_000);
});
