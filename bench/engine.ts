/** Times the engine alone, without Postgres: `npm run bench:engine -- [--rows N] [--workers N] [--rounds N] [--only REGEXP]`. */
import { parseArgs } from 'node:util';

import { Engine } from '../src/engine/engine.js';
import type { CubeQuery, Filter, Measure, SelectQuery, Storage } from '../src/engine/query.js';
import { RowBatch } from '../src/engine/row-batch.js';
import { Store } from '../src/engine/store.js';
import { TableState } from '../src/engine/table-state.js';

const { values: flags } = parseArgs({
  options: {
    rows: { type: 'string', default: '5000000' },
    workers: { type: 'string', default: '2' },
    only: { type: 'string', default: '' },
    rounds: { type: 'string', default: '21' },
  },
});
const ROWS = Number(flags.rows);
const ROWS_PER_PAGE = 35;
const ROUNDS = Number(flags.rounds);

const engine = new Engine({ workers: Number(flags.workers) });
const store = new Store({ lanes: engine.lanes, maxBytes: Infinity, onArena: (memory) => engine.addArena(memory) });

let seed = 1;
function draw(cardinality: number): number {
  seed = (16807 * seed) % 2147483647;
  return (seed % cardinality) + 1;
}

function ctidOf(row: number): number {
  return Math.floor(row / ROWS_PER_PAGE) * 65536 + (row % ROWS_PER_PAGE) + 1;
}

function median(times: number[]): number {
  return times.sort((a, b) => a - b)[times.length >> 1];
}

function load(name: string, storages: Storage[], rows: number, push: (batch: RowBatch, row: number) => void) {
  const editor = TableState.empty(store, storages).edit();
  const batch = new RowBatch(storages);
  const start = performance.now();
  let encoding = 0;
  for (let row = 0; row < rows; row++) {
    batch.pushCtid(ctidOf(row));
    push(batch, row);
    if (!batch.full && row + 1 < rows) continue;
    encoding -= performance.now();
    editor.add(0, batch);
    batch.clear();
    encoding += performance.now();
  }
  const state = editor.commit();
  const perValue = (ms: number): string => ((ms * 1e6) / rows / storages.length).toFixed(1);
  console.log(
    `${name}: ${(state.bytes / rows).toFixed(1)} bytes a row; ${perValue(encoding)} ns a value to encode, ` +
      `${perValue(performance.now() - start)} with generating and pushing it`,
  );
  return state;
}

// A table based on the Set Query Benchmark.
const CARDINALITIES = [500_000, 250_000, 100_000, 40_000, 10_000, 1000, 100, 25, 10, 5, 4, 2];
const KSEQ = 0;
const k = (cardinality: number): number => CARDINALITIES.indexOf(cardinality) + 1;
function pushSetQueryRow(batch: RowBatch, row: number): void {
  batch.pushInt32(KSEQ, row + 1);
  for (let i = 0; i < CARDINALITIES.length; i++) batch.pushInt32(i + 1, draw(CARDINALITIES[i]));
}
let bench = load('set query', Array<Storage>(13).fill('integer'), ROWS, pushSetQueryRow);

// Made-up flights: minutes in order, a delay with a long tail, skewed airports, and tags.
const [DATE, DELAY, DISTANCE, ORIGIN, DESTINATION, TAGS] = [0, 1, 2, 3, 4, 5];
const skewed = (cardinality: number): number => Math.floor(cardinality * (draw(1e6) / 1e6) ** 2);
const NAMES = Array.from({ length: 5001 }, (_, n) => (n * 7 + 1296).toString(36));
const flights = load(
  'flights',
  ['integer', 'integer', 'integer', 'bytes', 'bytes', 'terms'],
  ROWS * 0.6,
  (batch, row) => {
    const micros = Math.floor(row / 12) * 60e6;
    batch.pushInt64(DATE, Math.floor(micros / 2 ** 32), micros % 2 ** 32);
    batch.pushInt32(DELAY, Math.floor(-120 * Math.log(draw(1e6) / 1e6)) - 60);
    batch.pushInt32(DISTANCE, draw(4900));
    batch.pushKey(ORIGIN, NAMES[skewed(230)]);
    batch.pushKey(DESTINATION, NAMES[skewed(230)]);
    batch.pushTerms(TAGS, [NAMES[skewed(5000)], NAMES[skewed(50)]]);
  },
);

const ALL: Filter = { kind: 'all' };
const and = (...filters: Filter[]): Filter => ({ kind: 'and', filters });
const is = (column: number, ...keys: number[]): Filter => ({ kind: 'in', column, keys: keys.map(BigInt) });
const between = (column: number, low: number, high: number): Filter => ({
  kind: 'range',
  column,
  low: { key: BigInt(low), inclusive: true },
  high: { key: BigInt(high), inclusive: true },
});
const cube = (filter: Filter, dimensions: number[] = [], ...measures: Measure[]): CubeQuery => ({
  filter,
  dimensions,
  measures: measures.length > 0 ? measures : [{ kind: 'count' }],
  maxCells: 200_000,
});
const select = (filter: Filter): SelectQuery => ({ filter, maxHits: 500_000 });
const top = (filter: Filter, column: number, count: number): SelectQuery => ({
  ...select(filter),
  top: { order: [{ column, descending: true, nullsFirst: true }], count },
});

const CONDITIONS = [
  is(k(2), 1),
  between(k(100), 81, 100),
  between(k(10_000), 2000, 3000),
  is(k(5), 3),
  is(k(25), 11, 19),
  is(k(4), 3),
  between(k(100), 1, 40),
  between(k(1000), 850, 950),
  is(k(10), 7),
  is(k(25), 3, 4),
];
const conditions = (first: number, length: number): Filter =>
  and(...Array.from({ length }, (_, i) => CONDITIONS[(first - 1 + i) % CONDITIONS.length]));
const fiveRanges: Filter = {
  kind: 'or',
  filters: [40, 42, 44, 46, 48].map((start) => between(KSEQ, start * 10_000, start * 10_000 + 10_000)),
};
const sum: Measure = { kind: 'sum', column: k(1000) };
const someCtids = (): Float64Array => Float64Array.from({ length: 200 }, () => ctidOf(draw(ROWS) - 1));
const fivePercent = between(DISTANCE, 1000, 1244);

type Case = [name: string, query: SelectQuery | CubeQuery, table?: TableState];
const cases = (
  [
    ['Q1 seq', cube(is(KSEQ, 2))],
    ...[100_000, 1000, 25, 10, 2].map((n) => [`Q1 ${n}`, cube(is(k(n), 2))]),
    ...[100_000, 100, 4].map((n) => [`Q2A ${n}`, cube(and(is(k(2), 2), is(k(n), 3)))]),
    ...[100_000, 100, 4].map((n) => [`Q2B ${n}`, cube(and(is(k(2), 2), { kind: 'not', filter: is(k(n), 3) }))]),
    ['Q2A 4, exclude 200', { ...cube(and(is(k(2), 2), is(k(4), 3))), exclude: someCtids() }],
    ['Q3A 25', cube(and(between(KSEQ, 400_000, 500_000), is(k(25), 3)), [], sum)],
    ['Q3B 25', cube(and(fiveRanges, is(k(25), 3)), [], sum)],
    ...[1, 5].map((first) => [`Q4A ${first}`, select(conditions(first, 3))]),
    ...[1, 3, 5, 7].map((first) => [`Q4B ${first}`, select(conditions(first, 5))]),
    ['Q5 2, 100', cube(ALL, [k(2), k(100)])],
    ['Q5 4, 25', cube(ALL, [k(4), k(25)])],
    ['Q5 10, 25', cube(ALL, [k(10), k(25)])],
    ['group by 4', cube(ALL, [k(4)])],
    ['sum', cube(ALL, [], sum)],
    ['sum by 25', cube(ALL, [k(25)], sum)],
    ['group by 100k, 1%', cube(is(k(100), 1), [k(100_000)])],
    ['IN 2000 keys', cube(is(k(500_000), ...Array.from({ length: 2000 }, () => draw(500_000))))],
    ['flights total', cube(fivePercent), flights],
    ['flights facet', cube(fivePercent, [ORIGIN]), flights],
    ['flights facet, origin', cube({ kind: 'in', column: ORIGIN, keys: [NAMES[0]] }, [DESTINATION]), flights],
    ['flights top 50', top(fivePercent, DELAY, 50), flights],
    ['flights latest 50', top(fivePercent, DATE, 50), flights],
    ['flights tags', cube({ kind: 'in', column: TAGS, keys: [NAMES[3], NAMES[700]] }), flights],
  ] as Case[]
).filter(([name]) => new RegExp(flags.only).test(name));

async function microsOf(action: () => unknown): Promise<number> {
  const start = performance.now();
  await action();
  return (performance.now() - start) * 1000;
}

// Queries take turns, so a first run finds its columns in no cache. The first half of the rounds is for the compiler.
const samples = cases.map(() => ({ cold: [] as number[], warm: [] as number[], estimate: [] as number[] }));
for (let round = -ROUNDS; round < ROUNDS; round++) {
  for (const [index, [, query, { handle } = bench]] of cases.entries()) {
    const run = () => ('dimensions' in query ? engine.cube(handle, query) : engine.select(handle, query));
    const estimate = await microsOf(() => engine.estimate(handle, query.filter));
    const cold = await microsOf(run);
    const warm = await microsOf(run);
    if (round < 0) continue;
    samples[index].estimate.push(estimate);
    samples[index].cold.push(cold);
    samples[index].warm.push(warm);
  }
}
const report: Record<string, object> = {};
for (const [index, [name, query, { handle } = bench]] of cases.entries()) {
  report[name] = {
    'cold µs': Math.round(median(samples[index].cold)),
    'warm µs': Math.round(median(samples[index].warm)),
    'predicted µs': Math.round(engine.work(handle, query)),
    matches: (await engine.cube(handle, cube(query.filter)))?.measures[0][0],
    estimated: engine.estimate(handle, query.filter),
    'estimate µs': Math.round(median(samples[index].estimate)),
  };
}
console.table(report);

const batch = new RowBatch(bench.storages);
const edits = Array.from({ length: 300 }, (_, edit) => {
  const ctids = someCtids();
  const start = performance.now();
  const editor = bench.edit();
  editor.remove(0, ctids);
  batch.clear();
  for (const ctid of ctids) {
    batch.pushCtid(ctid + 100);
    pushSetQueryRow(batch, ROWS + edit);
  }
  editor.add(0, batch);
  editor.compact();
  const next = editor.commit();
  bench.release();
  bench = next;
  return performance.now() - start;
});
const mean = edits.reduce((a, b) => a + b) / edits.length;
console.log(
  `updating 200 rows, with compaction: median ${median(edits).toFixed(2)} ms, mean ${mean.toFixed(2)}, ` +
    `longest ${Math.max(...edits).toFixed(1)}; ${bench.handle.groups} groups`,
);
await engine.close();
