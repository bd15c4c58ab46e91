/** Random tables and queries. They grow from one seed, because shrinking thousands of rows would take too long. */
import type { CubeQuery, Filter, Key, Measure, SelectQuery, Storage } from '../../src/engine/query.js';
import type { Table } from './fixture.js';
import type { Value } from './reference.js';

export const LEAST = -(2n ** 63n);
export const GREATEST = 2n ** 63n - 1n;

export class Random {
  constructor(private state: number) {}

  word() {
    this.state = (this.state + 0x9e3779b9) | 0;
    const mixed = Math.imul(this.state ^ (this.state >>> 16), 0x21f0aaad);
    const again = Math.imul(mixed ^ (mixed >>> 15), 0x735a2d97);
    return (again ^ (again >>> 15)) >>> 0;
  }

  below(limit: number) {
    return Math.floor((this.word() / 2 ** 32) * limit);
  }

  chance(probability: number) {
    return this.word() / 2 ** 32 < probability;
  }

  pick<T>(items: readonly T[]) {
    return items[this.below(items.length)];
  }

  list<T>(length: number, make: (index: number) => T) {
    return Array.from({ length }, (_, index) => make(index));
  }

  int64() {
    return BigInt.asIntN(64, (BigInt(this.word()) << 32n) | BigInt(this.word()));
  }
}

const text = (n: number) => (n === 0 ? '' : n.toString(5).replaceAll('0', '\0').replaceAll('4', '\xff'));

/** Between them these reach every coding, layout and container. `n` counts the rows made so far. */
const SHAPES: [Storage, (random: Random, n: number) => Value][] = [
  ['integer', () => 7n],
  ['integer', (random) => BigInt(random.below(2))],
  ['integer', (random) => BigInt(random.below(5) - 2)],
  ['integer', (random) => BigInt(random.below(100))],
  ['integer', (random) => BigInt(random.below(3000))],
  ['integer', (random) => BigInt(random.below(2 ** 30))],
  ['integer', (random) => BigInt(random.below(2 ** 22)) * 60_000_000n - 10n ** 14n],
  ['integer', (random) => BigInt(random.below(40)) ** 5n],
  ['integer', (random) => (random.chance(0.98) ? 1n : BigInt(random.below(9)))],
  ['integer', (random) => random.int64()],
  ['integer', (random) => random.pick([LEAST, GREATEST])],
  ['integer', (random) => random.pick([LEAST, LEAST + 1n, -1n, 0n, GREATEST - 1n, GREATEST])],
  ['integer', (random) => GREATEST - BigInt(random.below(1000))],
  ['integer', (_, n) => BigInt(n)],
  ['integer', (_, n) => BigInt(-Math.floor(n / 300))],
  ['bytes', (random) => text(random.below(3))],
  ['bytes', (random) => text(random.below(230))],
  ['bytes', (random) => text(random.word())],
  ['bytes', (_, n) => text(Math.floor(n / 500))],
  ['terms', (random) => random.list(random.below(4), () => text(random.below(1 + random.below(400))))],
  ['terms', (random, n) => [text(Math.floor(n / 100)), text(random.below(2))]],
];

export class Generator extends Random {
  readonly storages: Storage[];
  private readonly columns: ((n: number) => Value)[];
  private made = 0;

  constructor(seed: number, width = 6) {
    super(seed);
    const shapes = [this.pick(SHAPES.slice(0, 15)), ...this.list(width - 1, () => this.pick(SHAPES))];
    this.storages = shapes.map(([storage]) => storage);
    this.columns = shapes.map(([, make]) => {
      const nulls = this.pick([0, 0, 0, 0.002, 0.3, 0.3, 0.99, 1]);
      return (n) => (this.chance(nulls) ? null : make(this, n));
    });
  }

  rows(length: number) {
    const firstBlock = this.pick([0, 0, this.below(3000), 2 ** 32 - 2 - length]);
    const perBlock = this.pick([1, 35, 35, 291]);
    const rows = this.list(length, (i) => ({
      ctid: (firstBlock + Math.floor(i / perBlock)) * 65536 + (i % perBlock) + 1,
      values: this.values(),
    }));
    if (this.chance(0.7)) return rows;
    return rows.map(({ values }) => ({ ctid: this.pick(rows).ctid, values }));
  }

  /** Makes one random change. */
  change(table: Table, sizes: number[]) {
    const part = this.pick([1, 1, 1, 2 ** 32 - 1]);
    const action = this.below(20);
    if (action < 11) table.add(part, this.rows(this.pick(sizes)));
    else if (action < 16) table.remove(part, this.ctids(table, this.pick([0.002, 0.1, 0.7])));
    else if (action < 19) table.compact();
    else table.dropPart(part);
  }

  filter(table: Table, depth = this.below(4)): Filter {
    if (depth > 0) {
      if (this.chance(0.2)) return { kind: 'not', filter: this.filter(table, depth - 1) };
      const filters = this.list(this.pick([0, 1, 2, 2, 2, 3, 4]), () => this.filter(table, this.below(depth)));
      return { kind: this.pick(['and', 'or'] as const), filters };
    }
    const column = this.below(this.storages.length);
    const key = () => this.key(table, column);
    const bound = () => (this.chance(0.3) ? undefined : { key: key(), inclusive: this.chance(0.5) });
    const kind = this.below(20);
    if (kind < 2) return { kind: this.pick(['all', 'all', 'none'] as const) };
    if (kind < 4) return { kind: 'null', column };
    if (kind < 12) return { kind: 'range', column, low: bound(), high: bound() };
    return { kind: 'in', column, keys: this.list(this.pick([0, 1, 1, 1, 2, 5, 30, 400]), key) };
  }

  select(table: Table): SelectQuery {
    const order = this.list(this.below(4), () => ({
      column: this.column('integer', 'bytes'),
      descending: this.chance(0.5),
      nullsFirst: this.chance(0.5),
    }));
    const top = this.chance(0.3) ? undefined : { order, count: this.pick([0, 1, 2, 10, 50, 700]) };
    return { filter: this.filter(table), maxHits: this.pick([Infinity, Infinity, 1000, 60, 0]), top };
  }

  cube(table: Table): CubeQuery {
    const measure = (): Measure => {
      const filter = this.chance(0.3) ? this.filter(table) : undefined;
      const kind = this.pick(['count', 'sum', 'min', 'max'] as const);
      if (kind === 'count') return { kind, filter, column: this.pick([undefined, this.below(this.storages.length)]) };
      return { kind, filter, column: kind === 'sum' ? this.column('integer') : this.column('integer', 'bytes') };
    };
    return {
      filter: this.filter(table),
      exclude: this.chance(0.5) ? undefined : new Float64Array(this.ctids(table, this.pick([0, 0.002, 0.3]))),
      dimensions: this.list(this.pick([0, 0, 1, 1, 2, 3, 5]), () => this.column('integer', 'bytes')),
      measures: this.list(this.below(5), measure),
      maxCells: this.pick([Infinity, Infinity, Infinity, 100, 1]),
    };
  }

  private values() {
    this.made++;
    return this.columns.map((make) => make(this.made));
  }

  private column(...storages: Storage[]) {
    return this.pick([...this.storages.keys()].filter((column) => storages.includes(this.storages[column])));
  }

  /** Some of the table's ctids, in no order, with repeats and strangers. */
  private ctids({ rows }: Table, share: number) {
    return this.list(Math.ceil(rows.length * share * 2), () => this.pick(rows).ctid + this.pick([0, 0, 0, 1, -1, 400]));
  }

  /** Mostly a key of the table, or its neighbour. */
  private key({ rows }: Table, column: number): Key {
    const value = rows.length > 0 ? this.pick(rows).values[column] : null;
    const key = Array.isArray(value) ? this.pick(value) : value;
    if (this.storages[column] !== 'integer') return `${key ?? 'x'}${this.pick(['', '', '', '\0', '2'])}`;
    if (key === null || this.chance(0.05)) return this.pick([LEAST - 1n, LEAST, 0n, GREATEST, GREATEST + 1n]);
    return (key as bigint) + this.pick([0n, 0n, 0n, 1n, -1n]);
  }
}
