import { beforeAll, expect, test } from 'vitest';

import { Engine } from '../../src/engine/engine.js';
import type { GenerationHandle } from '../../src/engine/generation.js';
import type { CubeQuery, Filter } from '../../src/engine/query.js';
import { RowBatch } from '../../src/engine/row-batch.js';
import { Store } from '../../src/engine/store.js';
import { TableState } from '../../src/engine/table-state.js';
import { Random } from './random.js';

const [SERIAL, UNIFORM, SAME, SKEWED] = [0, 1, 2, 3];
const engine = new Engine({ workers: 0 });
let handle: GenerationHandle;

beforeAll(() => {
  const store = new Store({ lanes: engine.lanes, maxBytes: Infinity, onArena: (memory) => engine.addArena(memory) });
  const batch = new RowBatch(['integer', 'integer', 'integer', 'integer']);
  const editor = TableState.empty(store, batch.storages).edit();
  const random = new Random(1);
  for (let row = 0; row < 60 * 16384; row++) {
    const uniform = random.below(1000);
    batch.pushCtid(row);
    batch.pushInt32(SERIAL, row);
    batch.pushInt32(UNIFORM, uniform);
    batch.pushInt32(SAME, uniform);
    batch.pushInt32(SKEWED, random.chance(0.5) ? 0 : random.below(50_000));
    if (batch.rows < 16384) continue;
    editor.add(1, batch);
    batch.clear();
  }
  handle = editor.commit().handle;
});

const between = (column: number, low: number, high: number): Filter => ({
  kind: 'range',
  column,
  low: { key: BigInt(low), inclusive: true },
  high: { key: BigInt(high), inclusive: true },
});
const and = (...filters: Filter[]): Filter => ({ kind: 'and', filters });
const or = (...filters: Filter[]): Filter => ({ kind: 'or', filters });
const spaced = (length: number, gap: number) => Array.from({ length }, (_, i) => i * gap);
const counting = (filter: Filter): CubeQuery => ({
  filter,
  dimensions: [],
  measures: [{ kind: 'count' }],
  maxCells: 1,
});

test.each<[string, Filter]>([
  ['no rows', between(UNIFORM, 2000, 3000)],
  ['one row', between(SERIAL, 777_777, 777_777)],
  ['a rare value', between(UNIFORM, 7, 7)],
  ['a common value', between(SKEWED, 0, 0)],
  ['correlated columns', and(between(UNIFORM, 0, 99), between(SAME, 0, 99))],
  ['a cluster within a group', between(SERIAL, 400_000, 400_200)],
  ['a cluster over groups', and(between(SERIAL, 400_000, 450_000), between(UNIFORM, 0, 99))],
  [
    'several clusters',
    and(or(...spaced(5, 4000).map((n) => between(SERIAL, 4e5 + n, 4e5 + n + 900))), between(UNIFORM, 0, 499)),
  ],
  ['a cluster beside scattered rows', or(between(SERIAL, 400_000, 430_000), between(UNIFORM, 7, 7))],
  ['a long list of clustered keys', { kind: 'in', column: SERIAL, keys: spaced(9000, 107).map(BigInt) }],
  ['a long list of scattered keys', { kind: 'in', column: UNIFORM, keys: spaced(200, 5).map(BigInt) }],
  ['a wide disjunction', or(...spaced(300, 3).map((n) => between(UNIFORM, n, n)))],
])('the estimate for %s is within a factor of 1.6', async (_, filter) => {
  const matches = (await engine.cube(handle, counting(filter)))!.measures[0][0] as number;
  expect(engine.estimate(handle, filter)).toSatisfy(
    (estimate: number) => estimate >= matches / 1.6 && estimate <= matches * 1.6,
  );
});

test('a filter too deep to evaluate is still estimated', () => {
  let filter = between(UNIFORM, 0, 9);
  for (let depth = 0; depth < 100_000; depth++)
    filter = depth % 2 ? { kind: 'not', filter } : and(filter, between(SAME, 0, 998));
  expect(engine.estimate(handle, filter)).toSatisfy((estimate: number) => estimate >= 0 && estimate <= handle.rows);
});

test('predicted work grows with the groups read, and with what is done to their rows', () => {
  const scattered = counting(between(UNIFORM, 0, 499));
  const queries = [
    counting(between(SERIAL, 1000, 2000)),
    scattered,
    { ...scattered, dimensions: [SAME], maxCells: 1e6 },
    { ...scattered, dimensions: [SERIAL, SAME], maxCells: 1e6 },
  ];
  const work = queries.map((query) => engine.work(handle, query));
  for (let i = 1; i < work.length; i++) expect(work[i]).toBeGreaterThan(work[i - 1] * 3);
});

test('a cluster is not taken for next to nothing when moved rows have widened every group', () => {
  const own = new Engine({ workers: 0 });
  const store = new Store({ lanes: own.lanes, maxBytes: Infinity, onArena: (memory) => own.addArena(memory) });
  const batch = new RowBatch(['integer']);
  const editor = TableState.empty(store, batch.storages).edit();
  const [random, rows] = [new Random(2), 60 * 16384];
  for (let row = 0; row < rows; row++) {
    batch.pushCtid(row);
    batch.pushInt32(0, random.chance(0.005) ? random.below(rows) : row);
    if (batch.rows < 16384) continue;
    editor.add(1, batch);
    batch.clear();
  }
  const moved = editor.commit().handle;
  for (let low = 0; low < rows - 20_000; low += 30_011) {
    expect(own.estimate(moved, between(0, low, low + 20_000)), `from ${low}`).toBeGreaterThan(500);
  }
});
