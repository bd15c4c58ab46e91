import fc from 'fast-check';
import { describe, expect, test } from 'vitest';

import type { EngineOptions } from '../../src/engine/engine.js';
import { validateGroup } from '../../src/engine/group/validate.js';
import type { CubeQuery, Filter } from '../../src/engine/query.js';
import { startEngine, Table } from './fixture.js';
import { Generator, GREATEST, LEAST } from './random.js';

const ALL: Filter = { kind: 'all' };
const everything: CubeQuery = { filter: ALL, dimensions: [], measures: [], maxCells: Infinity };
/** Set this to run more seeds. */
const ROUNDS = Number(process.env.ENGINE_TEST_ROUNDS ?? 1);

async function mirror(options: EngineOptions, runs: number, sizes: number[], changes: number, queries: number) {
  // Arenas this small put live bitmaps, groups and their lists in different ones.
  const { engine, store } = startEngine(options, { arenaBytes: 65536 });
  const property = fc.asyncProperty(fc.noBias(fc.noShrink(fc.integer())), async (seed) => {
    const generator = new Generator(seed);
    const table = new Table(engine, store, generator.storages);
    for (let change = 0; change < changes; change++) {
      generator.change(table, sizes);
      expect(table.state.rows).toBe(table.rows.length);
      for (let query = 0; query < queries; query++) {
        const [select, cube] = [generator.select(table), generator.cube(table)];
        await Promise.all([table.checkSelect(select), table.checkCube(cube)]);
        const estimate = engine.estimate(table.state.handle, cube.filter);
        expect(estimate >= 0 && estimate <= table.rows.length * 2).toBe(true);
        expect([select, cube].map((query) => engine.work(table.state.handle, query)).every(Number.isFinite)).toBe(true);
      }
    }
    for (const { bytes } of table.state.groups()) validateGroup(bytes, table.storages);
    table.state.release();
    expect(store.usedBytes).toBe(0);
  });
  await fc.assert(property, { seed: sizes.length * 1000 + runs, numRuns: runs * ROUNDS });
  expect(store.lanes.length).toBeGreaterThan(1);
}

describe('random edits and queries agree with plain rows', { timeout: 60_000 * ROUNDS }, () => {
  test('inline', () => mirror({ workers: 0 }, 24, [1, 2, 40, 511, 512, 513, 2000], 12, 3));
  test('in full groups', () => mirror({ workers: 0 }, 1, [65536, 65000], 2, 4));
  test('split over workers', () => mirror({ workers: 3, inlineMicros: 0, shareMicros: 0.01 }, 6, [3, 700, 3000], 8, 3));
  test('when inline queries overrun', () => mirror({ workers: 1, inlineMicros: 20 }, 4, [3, 3000], 8, 3));
});

test('sums are exact past 2^63, in both directions', async () => {
  const { engine, store } = startEngine();
  const table = new Table(engine, store, ['integer', 'integer', 'integer', 'integer']);
  for (const first of [0, 65536]) {
    table.fill(first, 65536, (n) => [BigInt(n % 2), GREATEST - BigInt(n % 9), LEAST, n % 7 ? GREATEST : BigInt(n % 3)]);
  }
  const measures = [1, 2, 3].map((column) => ({ kind: 'sum' as const, column }));
  await table.checkCube({ ...everything, measures });
  await table.checkCube({ ...everything, measures, dimensions: [0] });
  await table.checkCube({ ...everything, measures, dimensions: [2] });
});

test('negations nest deeper than the stack of bitmaps', async () => {
  const { engine, store } = startEngine();
  const table = new Table(engine, store, ['integer']);
  table.fill(0, 3000, (n) => [BigInt(n % 200)]);
  let filter: Filter = { kind: 'in', column: 0, keys: [150n] };
  for (let depth = 0n; depth < 120n; depth++) {
    const other: Filter = { kind: 'not', filter: { kind: 'in', column: 0, keys: [depth] } };
    filter = { kind: 'not', filter: { kind: 'and', filters: [other, filter] } };
  }
  await table.checkSelect({ filter, maxHits: Infinity });
});

test('an IN list may have more keys than a group has rows', async () => {
  const { engine, store } = startEngine();
  const table = new Table(engine, store, ['integer']);
  table.fill(0, 20_000, (n) => [BigInt((n * 7919) % 3_000_017)]);
  const filter: Filter = { kind: 'in', column: 0, keys: Array.from({ length: 150_000 }, (_, i) => BigInt(i * 19)) };
  await table.checkSelect({ filter, maxHits: Infinity });
  await table.checkSelect({ filter: { kind: 'not', filter }, maxHits: Infinity });
});

test('too many ties do not matter once a later group has better rows', async () => {
  const { engine, store } = startEngine();
  const table = new Table(engine, store, ['integer', 'integer']);
  // The first group promises the best key, but the filter drops that row.
  table.fill(0, 500, (n) => (n === 0 ? [0n, null] : [9n, 1n]));
  table.fill(1000, 3, (n) => [BigInt(n - 999), 1n]);
  table.fill(2000, 500, () => [9n, 1n]);
  const filter: Filter = { kind: 'in', column: 1, keys: [1n] };
  const order = [{ column: 0, descending: false, nullsFirst: false }];
  const some = await engine.select(table.state.handle, { filter, maxHits: 10, top: { order, count: 4, ties: false } });
  expect([some?.ctids.length, some?.complete]).toEqual([4, false]);
  const hits = await engine.select(table.state.handle, { filter, maxHits: 10, top: { order, count: 3 } });
  expect(hits).toEqual({ ctids: new Float64Array([1000, 1001, 1002]), complete: false });
  expect(await engine.select(table.state.handle, { filter, maxHits: 10, top: { order, count: 4 } })).toBeUndefined();
});

test('a query that does not fit the columns is refused', async () => {
  const { engine, store } = startEngine();
  const { handle } = new Table(engine, store, ['integer', 'bytes', 'terms']).state;
  const cube = (query: Partial<CubeQuery>) => engine.cube(handle, { ...everything, ...query });
  await expect(cube({ filter: { kind: 'null', column: 3 } })).rejects.toThrow('column 3 does not exist');
  await expect(cube({ filter: { kind: 'in', column: 0, keys: ['1'] } })).rejects.toThrow('compared with a string');
  await expect(cube({ dimensions: [2] })).rejects.toThrow('only filters');
  await expect(cube({ measures: [{ kind: 'sum', column: 1 }] })).rejects.toThrow('cannot be summed');
  expect(await cube({ measures: [{ kind: 'count' }] })).toEqual({ cells: 1, dimensions: [], measures: [[0]] });
});
