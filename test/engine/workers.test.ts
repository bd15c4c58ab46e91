import type { Worker } from 'node:worker_threads';

import { expect, test } from 'vitest';

import type { Engine } from '../../src/engine/engine.js';
import type { GenerationHandle } from '../../src/engine/generation.js';
import type { CubeQuery, Filter } from '../../src/engine/query.js';
import { startEngine, Table } from './fixture.js';

const count: CubeQuery = { filter: { kind: 'all' }, dimensions: [], measures: [{ kind: 'count' }], maxCells: 1e6 };

function start(workers: number) {
  const { engine, store } = startEngine({ workers, inlineMicros: 0, shareMicros: 1 });
  const table = new Table(engine, store, ['integer', 'bytes']);
  for (const first of [0, 20_000]) table.fill(first, 20_000, (n) => [BigInt((n * 7919) % 30_011), `key ${n % 9}`]);
  return { engine, table, handle: table.state.handle };
}

/** Minutes of work in small pieces, so a test that fails to stop it times out. */
function endless({ state }: Table): [GenerationHandle, CubeQuery] {
  const editor = state.edit();
  const [image] = state.groups();
  for (let part = 2; part < 300; part++) editor.restore({ ...image, part });
  const keys = Array.from({ length: 40 }, (_, i) => BigInt(i * 700));
  const filter: Filter = { kind: 'or', filters: Array(40).fill({ kind: 'in', column: 0, keys }) };
  return [editor.commit().handle, { ...count, measures: Array(200).fill({ kind: 'count', filter }) }];
}

const threadsOf = (engine: Engine): Worker[] => engine['pool']!.piscina.threads;

test('large answers are merged and unpacked while the event loop turns', async () => {
  const { engine, table, handle } = start(2);
  const measures = [{ kind: 'sum', column: 0 }, { kind: 'max', column: 1 }, { kind: 'count' }] as const;
  const query = { ...count, dimensions: [0], measures: [...measures] };
  await table.checkCube(query);
  await table.checkSelect({ filter: count.filter, maxHits: 40_000 });
  // Each share is within the limit, and only their union is not.
  expect(await engine.cube(handle, { ...query, maxCells: 30_010 })).toBeUndefined();
  expect(await engine.select(handle, { filter: count.filter, maxHits: 39_999 })).toBeUndefined();

  const inline = startEngine();
  const local = new Table(inline.engine, inline.store, table.storages);
  local.add(1, table.rows);
  let turned = false;
  setImmediate(() => (turned = true));
  await inline.engine.cube(local.state.handle, query);
  expect(turned).toBe(true);
});

test('queries beyond the number of workers wait their turn', async () => {
  const { engine, handle } = start(2);
  const below = (key: bigint): Filter => ({ kind: 'range', column: 0, high: { key, inclusive: false } });
  const queries = Array.from({ length: 30 }, (_, i) => ({ ...count, filter: below(BigInt(i * 1000)) }));
  const together = await Promise.all(queries.map((query) => engine.cube(handle, query)));
  for (const [i, query] of queries.entries()) expect(together[i]).toEqual(await engine.cube(handle, query));
});

test('an abort stops running and waiting queries, and spares the workers', async () => {
  const { engine, table, handle } = start(1);
  await table.checkCube(count);
  const threads = threadsOf(engine);
  const [running, waiting] = [new AbortController(), new AbortController()];
  const first = engine.cube(...endless(table), { signal: running.signal });
  const second = engine.cube(handle, count, { signal: waiting.signal });
  waiting.abort(new Error('second'));
  await expect(second).rejects.toThrow('second');
  running.abort(new Error('first'));
  await expect(first).rejects.toThrow('first');
  await expect(engine.cube(handle, count, { signal: running.signal })).rejects.toThrow('first');
  await table.checkCube(count);
  expect(threadsOf(engine)[0]).toBe(threads[0]);
});

test('a worker that dies fails only its task', async () => {
  const { engine, table } = start(1);
  for (let death = 0; death < 2; death++) {
    await table.checkCube(count);
    const doomed = expect(engine.cube(...endless(table))).rejects.toThrow('exited');
    const next = table.checkCube({ ...count, dimensions: [1] });
    await threadsOf(engine)[0].terminate();
    await Promise.all([doomed, next]);
  }
});

test('an error in a worker reaches the caller, and the worker goes on', async () => {
  const { engine, table, handle } = start(2);
  const query: CubeQuery = { ...count, measures: [{ kind: 'count', filter: { kind: 'null', column: 9 } }] };
  await expect(engine.cube(handle, query)).rejects.toThrow('column 9 does not exist');
  await table.checkCube(count);
});

test('closing rejects the queries under way and all later ones', async () => {
  const { engine, table, handle } = start(1);
  const queries = [engine.cube(...endless(table)), engine.cube(handle, count)];
  const rejected = queries.map((query) => expect(query).rejects.toThrow('closed'));
  await engine.close();
  await Promise.all(rejected);
  await expect(engine.cube(handle, count)).rejects.toThrow('closed');
});
