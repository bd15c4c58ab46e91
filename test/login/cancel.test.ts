import { serialize } from 'pg-protocol';
import { expect, inject, test } from 'vitest';
import { queryOnce } from '../support/client.js';
import { serverVersion } from '../support/database.js';
import { until } from '../support/until.js';
import { cancelRequest, openDoor, RawClient, startup } from './front-door.js';

async function isSleeping(key: Buffer) {
  const sql = `SELECT FROM pg_stat_activity WHERE pid = ${key.readInt32BE()} AND wait_event = 'PgSleep'`;
  return (await queryOnce(`postgres://postgres@127.0.0.1:${inject('postgres').port}/postgres`, sql)).rowCount === 1;
}

async function sleeper(port: number, minor = 0) {
  const client = await RawClient.open(port, startup({}, minor), serialize.query('SELECT pg_sleep(50)'));
  const key = (await client.next('K')).subarray(5);
  await until(() => isSleeping(key));
  return { client, key };
}

test.each([0, 2])('a cancel request of protocol 3.%i reaches the handler and the server', async (minor) => {
  const door = await openDoor({ maxConnections: 1 });
  const { client, key } = await sleeper(door.port, minor);
  expect(key.length).toBe(minor === 2 && serverVersion() >= 18 ? 36 : 8);

  const canceller = await RawClient.open(door.port, cancelRequest(key));
  await canceller.ended();
  expect(canceller.unread).toBe(0);
  expect((await client.error()).C).toBe('57014');
  expect(door.calls).toEqual(['cancel postgres']);

  client.write(serialize.query("SELECT 'alive'"));
  expect((await client.next('D')).toString()).toMatch(/alive$/);
});

test('a wrong secret cancels nothing, and a sender need not wait', async () => {
  const door = await openDoor();
  const { client, key } = await sleeper(door.port);
  const wrong = Buffer.from(key);
  wrong[7] ^= 1;
  await (await RawClient.open(door.port, cancelRequest(wrong))).ended();
  expect(door.calls).toEqual([]);
  expect(await isSleeping(key)).toBe(true);

  (await RawClient.open(door.port, cancelRequest(key))).socket.destroySoon();
  expect((await client.error()).C).toBe('57014');
});

test('another proxy on the same server can cancel', async () => {
  const [one, other] = [await openDoor(), await openDoor()];
  const { client, key } = await sleeper(one.port);
  await RawClient.open(other.port, cancelRequest(key));
  expect((await client.error()).C).toBe('57014');
});

test('a draining proxy can cancel', async () => {
  const door = await openDoor();
  const { client, key } = await sleeper(door.port);
  const closed = door.listener.close(60_000);
  await RawClient.open(door.port, cancelRequest(key));
  expect((await client.error()).C).toBe('57014');
  client.socket.destroy();
  await closed;
});
