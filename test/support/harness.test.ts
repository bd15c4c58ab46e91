import { beforeEach, expect, test } from 'vitest';
import { useTidbit } from './harness.js';

const t = useTidbit();

beforeEach(async () => {
  await t.direct.query('CREATE TABLE items AS SELECT n AS id, n % 10 AS kind FROM generate_series(1, 1000) n');
  await t.proxy.query('CREATE INDEX items_tidbit ON items USING tidbit (kind)');
});

test('equal answers are accepted, and the route is reported', async () => {
  expect(await t.accelerated('SELECT id FROM items WHERE kind = $1', [3], 'rows')).toMatchObject({ hits: '100' });
  expect(await t.same('SELECT 1 / 0')).toMatchObject({ route: 'pass' });
  await t.restart();
  await t.accelerated('SELECT count(*) FROM items WHERE kind = 3', undefined, 'aggregate');
});

test('a difference, a failing statement and a wrong route are each refused', async () => {
  await expect(t.same('SELECT pg_backend_pid()')).rejects.toThrow('to deeply equal');
  await expect(t.accelerated('SELECT missing FROM items WHERE kind = 3')).rejects.toThrow('itself fails');
  await expect(t.passes('SELECT 1', 'no such reason')).rejects.toThrow('to match object');
});
