import fc from 'fast-check';
import { describe, expect, test } from 'vitest';

import { FreeList } from '../../src/engine/free-list.js';
import { RowBatch } from '../../src/engine/row-batch.js';
import { MemoryLimitError } from '../../src/engine/store.js';
import { batchOf, startEngine, Table } from './fixture.js';
import { Generator, GREATEST, LEAST, Random } from './random.js';

const everyRow = { filter: { kind: 'all' }, maxHits: Infinity } as const;
const byFirstColumn = { filter: everyRow.filter, dimensions: [0], measures: [], maxCells: Infinity };

test('free and taken extents always tile the arena, and free ones never touch', () => {
  const steps = fc.array(fc.tuple(fc.boolean(), fc.integer({ min: 1, max: 90 })), { minLength: 100 });
  const property = fc.property(steps, (steps) => {
    const list = new FreeList(10, 1000);
    const taken: { start: number; end: number }[] = [];
    for (const [take, size] of steps) {
      if (take) {
        const fit = list.extents.find(({ start, end }) => end - start >= size)?.start;
        expect(list.take(size)).toBe(fit);
        if (fit !== undefined) taken.push({ start: fit, end: fit + size });
      } else {
        for (const { start, end } of taken.splice(size % (taken.length + 3), 1)) list.give(start, end - start);
      }
      const all = [...taken, ...list.extents].sort((a, b) => a.start - b.start);
      expect([...all.map(({ start }) => start), 1000].join()).toBe([10, ...all.map(({ end }) => end)].join());
      expect(list.extents.every(({ start }, i) => i === 0 || list.extents[i - 1].end < start)).toBe(true);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 30 });
});

test('an allocation larger than an arena gets its own, and one beyond any arena is refused', () => {
  const { store } = startEngine(undefined, { arenaBytes: 65536, maxBytes: Infinity });
  expect([store.allocate(100).arena, store.allocate(1e6).arena, store.allocate(100).arena]).toEqual([0, 1, 0]);
  const used = store.usedBytes;
  expect(() => store.allocate(2 ** 31)).toThrow(MemoryLimitError);
  expect([store.usedBytes, store.lanes.length]).toEqual([used, 2]);
});

test('groups work at the very top of the largest arena', async () => {
  const { engine, store } = startEngine(undefined, { arenaBytes: 2 ** 32, maxBytes: Infinity });
  const first = store.allocate(1);
  store.allocate(2 ** 31 - first.address - 2 ** 20);
  const generator = new Generator(5);
  const table = new Table(engine, store, generator.storages);
  table.add(1, generator.rows(3000));
  expect(table.state.handle).toMatchObject({
    arena: 0,
    address: expect.toSatisfy((address) => address > 2 ** 31 - 2 ** 20),
  });
  for (let i = 0; i < 10; i++) await table.checkCube(generator.cube(table));
});

test('an edit that meets the memory limit changes nothing', async () => {
  let refusals = 0;
  for (let seed = 0; seed < 8; seed++) {
    const { engine, store } = startEngine(undefined, { maxBytes: 30_000 });
    const generator = new Generator(seed);
    const table = new Table(engine, store, generator.storages);
    for (let change = 0; change < 25; change++) {
      try {
        generator.change(table, [5, 100, 600]);
      } catch (error) {
        expect(error).toBeInstanceOf(MemoryLimitError);
        refusals++;
      }
      expect(store.usedBytes).toBe(table.state.bytes);
      await table.checkSelect(everyRow);
    }
  }
  expect(refusals).toBeGreaterThan(10);
});

test('an editor stays usable after a removal that ran out of memory halfway', async () => {
  const { engine, store } = startEngine(undefined, { maxBytes: 100_000 });
  const table = new Table(engine, store, ['integer']);
  for (const first of [0, 1000]) table.fill(first, 500, (n) => [BigInt(n)]);
  const ballast = store.allocate(Math.floor((100_000 - store.usedBytes) / 64) * 64 - 64);
  table.edit((editor) => {
    expect(() => editor.remove(1, [1, 1001])).toThrow(MemoryLimitError);
    ballast.release();
  });
  await table.checkSelect(everyRow);
});

test('older states keep their rows, and the last release frees everything', async () => {
  const { engine, store } = startEngine();
  const generator = new Generator(11);
  const table = new Table(engine, store, generator.storages);
  const history: Table[] = [];
  for (let change = 0; change < 40; change++) {
    generator.change(table, [3, 200, 900]);
    history.push(
      Object.assign(new Table(engine, store, table.storages), { state: table.state.retain(), rows: table.rows }),
    );
  }
  table.state.release();
  while (history.length > 0) {
    const [past] = history.splice(generator.below(history.length), 1);
    await past.checkCube(byFirstColumn);
    past.state.release();
  }
  expect(store.usedBytes).toBe(0);
  expect(() => table.state.release()).toThrow('already released');
});

test('churn leaves few groups and flat memory, and rewrites rows a bounded number of times', async () => {
  const { engine, store } = startEngine();
  const random = new Random(3);
  const table = new Table(engine, store, ['integer']);
  table.fill(0, 20_000, (n) => [BigInt(n % 1000)]);
  const [start, seen] = [store.usedBytes, new Set<string>()];
  let written = 0;
  let highest = 0;
  for (let round = 0; round < 600; round++) {
    const rows = random.list(100, () => ({ ctid: random.below(20_000), values: [BigInt(round)] }));
    table.edit((editor) => {
      editor.add(1, batchOf(table.storages, rows));
      editor.compact();
    });
    for (const { id, bytes } of table.state.groups()) {
      if (!seen.has(id)) written += bytes.length;
      seen.add(id);
      highest = Math.max(highest, bytes.byteOffset - table.state.handle.address);
    }
    expect(table.state.handle.groups).toBeLessThanOrEqual(14);
  }
  expect(table.state.rows).toBe(20_000);
  // Scattered rows need up to 10 bytes each for their ctids, beside 10 bits of key.
  expect(store.usedBytes).toBeLessThan(start + 20_000 * 24);
  expect(highest).toBeLessThan(20_000 * 50);
  expect(written).toBeLessThan(600 * 100 * 12 * 6);
});

describe('a row batch', () => {
  test('takes every form of key, and can be cleared and used again', async () => {
    const { engine, store } = startEngine();
    const table = new Table(engine, store, ['integer', 'bytes']);
    const batch = new RowBatch(table.storages);
    const fills = [
      () => batch.pushInt32(0, -5),
      () => batch.pushInt64(0, 0x7fffffff, 0xffffffff),
      () => batch.pushInt64(0, -(2 ** 31), 0),
      () => batch.pushBytes(1, Buffer.from('a\xffc', 'latin1'), 1, 3),
    ];
    fills.forEach((fill, ctid) => {
      batch.clear();
      batch.pushCtid(ctid);
      fill();
      table.edit((editor) => editor.add(1, batch));
    });
    const values = [
      [-5n, null],
      [GREATEST, null],
      [LEAST, null],
      [null, '\xffc'],
    ];
    table.rows = values.map((values, ctid) => ({ part: 1, ctid, values }));
    await table.checkCube({ ...byFirstColumn, dimensions: [0, 1] });
  });

  test('is full at 65,536 rows, or earlier with long keys', () => {
    const batch = new RowBatch(['bytes']);
    while (!batch.full) batch.pushCtid(batch.rows);
    expect(batch.rows).toBe(65536);
    expect(() => batch.pushCtid(0)).toThrow('full');
    batch.clear();
    for (const long = Buffer.alloc(2 ** 20); !batch.full; long[0]++) {
      batch.pushCtid(batch.rows);
      batch.pushBytes(0, long, 0, long.length);
    }
    expect(batch.rows).toBe(64);
  });

  test('refuses what it could not store', () => {
    const { engine, store } = startEngine();
    const table = new Table(engine, store, ['integer']);
    expect(() => table.fill(0, 1, () => ['text'])).toThrow('stores integer');
    expect(() => table.fill(0, 1, () => [GREATEST + 1n])).toThrow('64 bits');
    expect(() => table.fill(-1, 1, () => [1n])).toThrow('invalid ctid');
    expect(() => table.edit((editor) => editor.add(1, new RowBatch(['bytes'])))).toThrow('other columns');
    expect(store.usedBytes).toBe(0);
  });
});
