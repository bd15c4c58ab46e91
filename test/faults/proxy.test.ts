import { expect, test } from 'vitest';
import { until } from '../support/until.js';
import { bareSite, busySite, CREATE_INDEX } from './site.js';

const nodeArgs = ['--import', new URL('end-threads.js', import.meta.url).href];

test('kill -9 in the middle of a build', async () => {
  const site = await bareSite({ relayed: true });
  site.startLoad();
  // Only the reading of the table is this long.
  site.relay.stallAfterBytes = 300_000;
  await site.proxied(CREATE_INDEX.replace('INDEX', 'INDEX CONCURRENTLY'));
  await until(() => site.relay.stalled.size > 0);
  await site.sees('passed');
  expect(await site.proxied('SHOW tidbit.indexes')).toMatchObject([{ state: 'building' }]);

  await site.proxy.kill();
  site.relay.resume();
  await site.startProxy();
  await site.expectRecovery({ disconnects: true });
});

test('SIGTERM under load cuts no transaction', async () => {
  const site = await busySite();
  expect(await site.proxy.stop()).toBe(0);
  expect(site.proxy.logs.map(({ msg }) => msg)).not.toContain('cutting busy connections');
  await site.startProxy();
  await site.expectRecovery({ disconnects: true });
  // So no commit was left in doubt.
  expect(await site.direct('SELECT id FROM t WHERE k = -1')).toHaveLength(site.receipts.length);
});

test('query workers that die are replaced, and no client notices', async () => {
  const site = await busySite({ nodeArgs, env: { VICTIM: 'workers' } });
  // Until one dies in the middle of a query.
  for (let deaths = 1; !site.proxy.logs.some(({ msg }) => msg?.startsWith('could not accelerate')); deaths++) {
    process.kill(site.proxy.pid, 'SIGUSR2');
    await site.logged('threads ended', deaths);
    await site.sees('accelerated', 1);
  }
  await site.expectRecovery();
});

test("the agent's thread that dies is replaced, and no client notices", async () => {
  const site = await busySite({ nodeArgs, env: { VICTIM: 'agent' } });
  process.kill(site.proxy.pid, 'SIGUSR2');
  await site.logged('threads ended');
  await site.logged('index ready', 2);
  await site.expectRecovery();
});

test("the agent's connections are cut, and refused for a while", async () => {
  const site = await busySite({ relayed: true });
  site.relay.refusing = true;
  site.relay.cut();
  await site.logged('agent cannot work, so queries pass through');
  await site.sees('accelerated', 100);
  site.relay.refusing = false;
  await site.logged('agent is working again');
  await site.expectRecovery();
});

test("the agent's connections stall, and then go on or break", async () => {
  const site = await busySite({ relayed: true });
  for (const breaks of [false, true]) {
    site.relay.stallAfterBytes = 0;
    await until(() => site.relay.stalled.size > 0);
    await site.sees('accelerated', 100);
    if (breaks) site.relay.cut();
    site.relay.resume();
    const [{ now }] = await site.direct('SELECT pg_current_xact_id() AS now');
    await until(async () => (await site.direct(`SELECT FROM tidbit.generation WHERE horizon > '${now}'`)).length > 0);
  }
  await site.expectRecovery();
});
