import fc from 'fast-check';
import { expect, test } from 'vitest';

import { ContainerPlan } from '../../src/engine/group/container-plan.js';
import { blocksFor, COLUMN, CONTAINER, FORM } from '../../src/engine/group/format.js';
import { bindKernels } from '../../src/engine/kernels.js';
import { Store } from '../../src/engine/store.js';
import { GREATEST, LEAST, Random } from './random.js';

const store = new Store({ lanes: 1, maxBytes: Infinity, onArena() {} });
const [lane] = store.lanes;
const { kernels, selection, work } = lane;
const room = store.allocate(2 ** 20).address;

function writeBitmap(address: number, rows: number[], blocks: number) {
  lane.bytes.fill(0, address, address + blocks * 64);
  for (const row of rows) lane.bytes[address + (row >> 3)] |= 1 << (row & 7);
}

function readBitmap(address: number, blocks: number) {
  const rows = [];
  for (let row = 0; row < blocks * 512; row++) if (lane.bytes[address + (row >> 3)] & (1 << (row & 7))) rows.push(row);
  return rows;
}

function same(actual: ArrayLike<unknown> & { join(): string }, expected: unknown[]) {
  expect(actual.join()).toBe(expected.join());
}

/** Random codes as slices in `room`, and a random selection. */
function scenario(random: Random, widths = [0, 1, 2, 5, 7, 8, 9, 13, 16, 17, 21, 25, 30]) {
  const rows = random.chance(0.03) ? 65536 : random.pick([1, 63, 64, 512, 513, 1500, 4096]);
  const blocks = blocksFor(rows);
  const bits = random.pick(widths);
  const make = random.pick([
    () => random.below(2 ** bits),
    () => random.below(2 ** random.below(bits + 1)),
    (row: number) => Math.floor((row / rows) * 2 ** bits),
  ]);
  const codes = random.list(rows, make);
  const density = random.pick([0, 0.002, 0.02, 0.5, 0.999, 1]);
  const selected = [...codes.keys()].filter(() => random.chance(density));
  for (let bit = 0; bit < bits; bit++) {
    const ones = [...codes.keys()].filter((row) => (codes[row] >> bit) & 1);
    writeBitmap(room + bit * blocks * 64, ones, blocks);
    lane.setPlane(bit, room + bit * blocks * 64);
  }
  writeBitmap(selection, selected, blocks);
  const invert = random.chance(0.5);
  const expectNarrowed = (left: number, passes: (row: number) => boolean) => {
    const expected = selected.filter((row) => passes(row) !== invert);
    same(readBitmap(selection, blocks), expected);
    expect(left).toBe(Math.sign(expected.length));
  };
  return { rows, blocks, bits, codes, selected, chosen: selected.map((row) => codes[row]), invert, expectNarrowed };
}

function property(name: string, check: (random: Random) => void, numRuns = 60) {
  const seeds = fc.noBias(fc.noShrink(fc.integer()));
  test(name, () =>
    fc.assert(
      fc.property(seeds, (seed) => check(new Random(seed))),
      { seed: name.length, numRuns },
    ),
  );
}

test('kernels have no data of their own in the shared memory', () => {
  const memory = new WebAssembly.Memory({ initial: 1, maximum: 1, shared: true });
  const bytes = new Uint8Array(memory.buffer).fill(0xa5);
  bindKernels(memory).countBitmap(0, 1);
  expect(new Set(bytes)).toEqual(new Set([0xa5]));
});

property('bitmaps are filled, copied, counted, listed and narrowed', (random) => {
  const { rows, blocks, codes, selected, invert, expectNarrowed } = scenario(random, [1]);
  kernels.fillBitmap(lane.spare, rows);
  same(readBitmap(lane.spare, blocks), [...codes.keys()]);
  kernels.copyBitmap(lane.spare, selection, blocks);
  expect(kernels.countBitmap(lane.spare, blocks)).toBe(selected.length);
  const count = kernels.listRows(lane.spare, blocks, work, lane.rows);
  same(lane.u16.subarray(lane.rows >> 1, (lane.rows >> 1) + count), selected);
  expectNarrowed(kernels.narrowBitmap(selection, room, blocks, invert), (row) => codes[row] === 1);
});

property(
  'slices are narrowed to a range',
  (random) => {
    const { blocks, bits, codes, invert, expectNarrowed } = scenario(random);
    const [a, b] = [random.pick([0, ...random.list(3, () => random.pick(codes))]), random.pick(codes)];
    const from = Math.min(a, b);
    const to = random.pick([from + 1, Math.max(a, b) + 1, 2 ** bits]);
    const left = kernels.narrowRange(selection, room, bits, blocks, from, to, invert, work);
    expectNarrowed(left, (row) => codes[row] >= from && codes[row] < to);
  },
  250,
);

property('slices are packed, decoded, summed and ranked', (random) => {
  const { blocks, bits, codes, chosen } = scenario(random);
  lane
    .words(lane.codes, blocks * 512)
    .fill(0)
    .set(codes);
  kernels.packSlices(lane.codes, bits, blocks, lane.slices);
  expect(
    lane.bytes.compare(lane.bytes, room, room + bits * blocks * 64, lane.slices, lane.slices + bits * blocks * 64),
  ).toBe(0);
  same(lane.words(lane.codes, kernels.decodeCodes(selection, lane.planes, bits, blocks, work, lane.codes)), chosen);
  expect(kernels.sumSlices(selection, room, bits, blocks, work)).toBe(chosen.reduce((a, b) => a + b, 0));
  chosen.sort((a, b) => a - b);
  for (const n of chosen.length > 0 ? [0, random.below(chosen.length), chosen.length - 1] : []) {
    expect(kernels.nthCode(selection, room, bits, blocks, n, work)).toBe(chosen[n]);
  }
});

property('codes are narrowed to members', (random) => {
  const { blocks, bits, codes, chosen, invert, expectNarrowed } = scenario(random);
  // Half of the members share only their low bits with a code.
  const members = new Set(random.list(40, (i) => (random.pick(codes) + (i % 2) * 2 ** 20) % 2 ** bits));
  lane.i32.set(chosen, lane.codes >> 2);
  lane.i32.set(new Int32Array(members).sort(), lane.members >> 2);
  const left = kernels.narrowMembers(
    selection,
    blocks,
    lane.codes,
    bits,
    lane.members,
    members.size,
    lane.table,
    invert,
  );
  expectNarrowed(left, (row) => members.has(codes[row]));
});

property('containers are united and sliced', (random) => {
  const { rows, blocks, bits, codes } = scenario(random, [1, 3, 8]);
  const directory = room + 2 ** 19;
  lane.bytes.set(new ContainerPlan(rows, 2 ** bits, new Int32Array(codes)).write(), directory);
  const from = random.pick(codes);
  const to = from + 1 + random.below(2 ** bits - from);
  kernels.clearBitmap(lane.spare, blocks);
  kernels.uniteContainers(lane.spare, blocks, directory, from, to);
  same(
    readBitmap(lane.spare, blocks),
    [...codes.keys()].filter((row) => codes[row] >= from && codes[row] < to),
  );
  kernels.sliceContainers(lane.slices, bits, blocks, directory, 2 ** bits);
  expect(lane.copyOut(lane.slices, bits * blocks * 64).join()).toBe(lane.copyOut(room, bits * blocks * 64).join());
});

test('each code gets its smallest container', () => {
  const codes = Int32Array.from({ length: 4096 }, (_, row) => (row >= 3000 ? 3 : row % 100 === 0 ? 2 : row % 2));
  const directory = new Int32Array(new ContainerPlan(4096, 4, codes).write().buffer, 0, 4 * CONTAINER.words);
  const forms = [0, 1, 2, 3].map((code) => directory[code * CONTAINER.words + CONTAINER.form]);
  expect(forms).toEqual([FORM.vector, FORM.vector, FORM.list, 1]);
});

property('cells are counted and aggregated', (random) => {
  const { blocks, bits, chosen: cells } = scenario(random, [0, 1, 4, 6]);
  const [count, slots, limit] = [cells.length, 2 ** bits, random.pick([1, 50, 2 ** 30])];
  const codes = cells.map(() => random.below(limit * 1.2));
  const keys = cells.map(() => random.int64());
  lane.i32.set(cells, lane.cells >> 2);
  lane.i32.set(codes, lane.codes >> 2);
  lane.i64.set(keys, lane.keys >> 3);
  const byCell = <T>(values: T[]) => random.list(slots, (cell) => values.filter((_, i) => cells[i] === cell));
  const valid = byCell(codes).map((members) => members.filter((code) => code < limit));
  const counts = byCell(codes).map(({ length }) => length);
  const table = (fill: () => void) => {
    lane.words(lane.table, slots * 4).fill(0);
    fill();
    return lane.words(lane.table, slots);
  };

  same(
    table(() => kernels.countCells(lane.cells, count, lane.table)),
    counts,
  );
  same(
    table(() => kernels.countPatterns(selection, lane.planes, bits, blocks, work, lane.table)),
    counts,
  );
  const used = lane.words(lane.usedCells, kernels.listCells(lane.table, slots, lane.usedCells));
  same(
    used,
    [...counts.keys()].filter((cell) => counts[cell] > 0),
  );
  kernels.splitCells(lane.usedCells, used.length, 1, 2, lane.members);
  same(
    lane.words(lane.members, used.length),
    [...used].map((cell) => (cell >> 1) & 3),
  );
  same(
    table(() => kernels.tallyCells(lane.cells, count, lane.codes, limit, lane.table)),
    valid.map(({ length }) => length),
  );
  for (const greatest of [true, false]) {
    const scores = valid.map((members) =>
      members.reduce((best, code) => Math.max(best, greatest ? code + 1 : limit - code), 0),
    );
    same(
      table(() => kernels.extremeCells(lane.cells, count, lane.codes, limit, greatest, lane.table)),
      scores,
    );
  }
  table(() => kernels.sumCodeCells(lane.cells, count, lane.codes, limit, lane.table));
  same(
    new BigUint64Array(lane.bytes.buffer, lane.table, slots),
    valid.map((members) => members.reduce((sum, code) => sum + BigInt(code) + 2n ** 47n, 0n)),
  );
  table(() => kernels.sumKeyCells(lane.cells, count, lane.keys, lane.table));
  const halves = lane.f64.subarray(lane.table >> 3);
  same(
    random.list(slots, (cell) => BigInt(halves[cell * 2]) + (BigInt(halves[cell * 2 + 1]) << 32n)),
    byCell(keys).map((members) => members.reduce((a, b) => a + b, 0n)),
  );
});

property('rows are turned into ctids', (random) => {
  const { rows, selected } = scenario(random, [0]);
  // Short runs in the first half and long ones in the second defeat the guess of where a row's run is.
  const chances = [random.pick([1, 0.3, 0.03]), random.pick([0.3, 0.03, 0])];
  const starts: number[] = [];
  const ctids: number[] = [];
  for (let row = 0, ctid = 2 ** 47; row < rows; row++) {
    if (row === 0 || random.chance(chances[row * 2 < rows ? 0 : 1])) ctid += starts.push(row);
    ctids.push(ctid++);
  }
  lane.u16.set(starts, room >> 1);
  lane.f64.set(
    starts.map((row) => ctids[row]),
    lane.dictionary >> 3,
  );
  lane.u16.set(selected, lane.rows >> 1);
  kernels.ctidsOfRows(lane.rows, selected.length, room, lane.dictionary, starts.length, lane.keys);
  same(
    lane.f64.subarray(lane.keys >> 3, (lane.keys >> 3) + selected.length),
    selected.map((row) => ctids[row]),
  );
});

property('keys are coded, by frame or by dictionary, and found again', (random) => {
  const framed = random.chance(0.5);
  const [base, step] = random.pick([
    [LEAST, 2n ** 57n],
    [GREATEST - 99n, 1n],
    [-3000n, 60n],
  ]);
  const make = () => (framed || random.chance(0.5) ? base + step * BigInt(random.below(100)) : random.int64());
  const values = [make(), ...random.list(random.pick([0, 3, 900]), () => (random.chance(0.2) ? null : make()))];
  const sorted = [...new BigInt64Array(new Set(values.filter((key) => key !== null))).sort()];
  const descriptor = lane.words(room, 16).fill(0);
  const dictionary = room + 64;
  lane.i64.set(
    values.map((key) => key ?? 5n),
    lane.keys >> 3,
  );
  lane.bytes.set(
    values.map((key) => Number(key !== null)),
    lane.rows,
  );

  kernels.measureKeys(lane.keys, lane.rows, values.length, room);
  const [min, max, gcd] = lane.i64.subarray(room >> 3);
  expect([min, max, descriptor[COLUMN.nulls]]).toEqual([
    sorted[0],
    sorted.at(-1),
    values.filter((key) => key === null).length,
  ]);
  let keys = sorted;
  if (framed) {
    const stride = BigInt.asUintN(64, gcd);
    expect(sorted.length === 1 || stride % step === 0n).toBe(true);
    keys = random.list(Number((max - min) / stride) + 1, (code) => min + BigInt(code) * stride);
    descriptor[COLUMN.keys] = keys.length;
    kernels.frameKeys(lane.keys, lane.rows, values.length, room, lane.codes);
  } else {
    const number = (limit: number) =>
      kernels.numberKeys(lane.keys, lane.rows, values.length, limit, lane.table, dictionary);
    expect([number(keys.length - 1), number(keys.length)]).toEqual([-1, keys.length]);
    descriptor[COLUMN.keys] = keys.length;
    descriptor[COLUMN.dictionary] = 64;
    kernels.sortKeys(dictionary, keys.length, room, lane.table);
    kernels.rankKeys(lane.keys, lane.rows, values.length, dictionary, keys.length, lane.table, lane.codes);
  }
  same(
    lane.words(lane.codes, values.length),
    values.map((key) => (key === null ? keys.length : keys.indexOf(key))),
  );
  kernels.keysOfCodes(room, lane.codes, values.length, lane.keys);
  same(
    lane.i64.subarray(lane.keys >> 3, (lane.keys >> 3) + values.length),
    values.map((key) => key ?? 0n),
  );
  same(
    keys.map((_, code) => kernels.keyOfCode(room, code)),
    keys,
  );

  const probes = [
    LEAST,
    GREATEST,
    ...random.list(12, (i) => BigInt.asIntN(64, random.pick(keys) + BigInt((i % 3) - 1))),
  ];
  same(
    probes.map((probe) => kernels.rankOfKey(room, probe, false)),
    probes.map((probe) => keys.filter((key) => key < probe).length),
  );
  same(
    probes.map((probe) => kernels.rankOfKey(room, probe, true)),
    probes.map((probe) => keys.filter((key) => key <= probe).length),
  );
  lane.i64.set(probes, lane.keys >> 3);
  const found = lane.words(lane.codes, kernels.codesOfKeys(room, lane.keys, probes.length, lane.codes));
  same(
    found,
    probes.map((probe) => keys.indexOf(probe)).filter((code) => code >= 0),
  );
});
