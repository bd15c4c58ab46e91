import type { Bound, ColumnNumber, Filter, Key, Storage } from '../query.js';

const LEAST_KEY = -(2n ** 63n);
const GREATEST_KEY = 2n ** 63n - 1n;

/** A filter, checked and simplified once for all row groups. OR is a negated AND, and `all` an AND of nothing. */
export class Predicate {
  negated = false;
  children: Predicate[] = [];
  low: Bound | undefined;
  high: Bound | undefined;
  /** Sorted and distinct. */
  keys: BigInt64Array | string[] = [];
  /** In an abridged predicate, how many keys or children each one that was kept stands for. */
  weight = 1;

  constructor(
    readonly kind: 'and' | 'null' | 'range' | 'in',
    readonly column: ColumnNumber = -1,
  ) {}

  negate(): this {
    this.negated = !this.negated;
    return this;
  }
}

export function storageOf(storages: readonly Storage[], column: ColumnNumber): Storage {
  const storage = storages[column] as Storage | undefined;
  if (!storage) throw new RangeError(`column ${column} does not exist`);
  return storage;
}

/** For a column that is to be sorted, grouped or aggregated. */
export function scalarStorageOf(storages: readonly Storage[], column: ColumnNumber): 'integer' | 'bytes' {
  const storage = storageOf(storages, column);
  if (storage === 'terms') throw new TypeError(`column ${column} stores terms, which only filters can use`);
  return storage;
}

/** With a `budget`, the predicate is abridged to a sample of about that many nodes and keys, good only for estimates. */
export function prepare(filter: Filter, storages: readonly Storage[], budget = Infinity): Predicate {
  if (budget < 1) return new Predicate('and');
  switch (filter.kind) {
    case 'all':
      return new Predicate('and');
    case 'none':
      return new Predicate('and').negate();
    case 'not':
      return prepare(filter.filter, storages, budget - 0.25).negate();
    case 'and':
    case 'or': {
      const kept = sample(filter.filters, budget);
      const children = kept.map((child) => prepare(child, storages, budget / Math.max(kept.length, 1.25)));
      if (filter.kind === 'or') for (const child of children) child.negate();
      const conjunction = conjoin(children, storages, filter.filters.length / kept.length || 1);
      return filter.kind === 'or' ? conjunction.negate() : conjunction;
    }
    case 'null':
      storageOf(storages, filter.column);
      return new Predicate('null', filter.column);
    case 'range':
      return prepareRange(filter, storageOf(storages, filter.column));
    case 'in':
      return prepareIn(filter, storageOf(storages, filter.column), budget);
  }
}

function sample<T>(items: T[], budget: number): T[] {
  const length = Math.floor(budget);
  if (items.length <= length) return items;
  return Array.from({ length }, (_, i) => items[Math.floor(((i + 0.5) * items.length) / length)]);
}

function checkKey(key: Key, storage: Storage, column: ColumnNumber): void {
  if (typeof key !== (storage === 'integer' ? 'bigint' : 'string')) {
    throw new TypeError(`column ${column} stores ${storage}, and cannot be compared with a ${typeof key}`);
  }
}

function prepareRange({ column, low, high }: Filter & { kind: 'range' }, storage: Storage): Predicate {
  if (low) checkKey(low.key, storage, column);
  if (high) checkKey(high.key, storage, column);
  if (storage === 'integer') {
    // Kernels would wrap a bound that lies beyond every key.
    if ((low && (low.key as bigint) > GREATEST_KEY) || (high && (high.key as bigint) < LEAST_KEY)) {
      return new Predicate('and').negate();
    }
    if (low && (low.key as bigint) < LEAST_KEY) low = undefined;
    if (high && (high.key as bigint) > GREATEST_KEY) high = undefined;
  }
  const range = new Predicate('range', column);
  range.low = low;
  range.high = high;
  return range;
}

function prepareIn({ column, keys }: Filter & { kind: 'in' }, storage: Storage, budget: number): Predicate {
  const kept = sample(keys, budget);
  for (const key of kept) checkKey(key, storage, column);
  const predicate = new Predicate('in', column);
  predicate.weight = keys.length / kept.length || 1;
  if (storage === 'integer') {
    const sorted = new BigInt64Array((kept as bigint[]).filter((key) => BigInt.asIntN(64, key) === key)).sort();
    predicate.keys = sorted.length > 1 ? sorted.filter((key, i) => i === 0 || key !== sorted[i - 1]) : sorted;
  } else {
    predicate.keys = [...new Set(kept as string[])].sort();
  }
  return predicate;
}

/** Flattens nested conjunctions, and intersects the ranges of each column. */
function conjoin(parts: Predicate[], storages: readonly Storage[], weight: number): Predicate {
  const conjunction = new Predicate('and');
  conjunction.weight = weight;
  const ranges: (Predicate | undefined)[] = [];
  for (const part of parts) {
    for (const child of part.kind === 'and' && !part.negated && part.weight === 1 ? part.children : [part]) {
      // A row may meet two ranges with different terms.
      if (child.kind === 'range' && !child.negated && storages[child.column] !== 'terms') {
        const earlier = ranges[child.column];
        if (earlier) {
          earlier.low = tighter(earlier.low, child.low, true);
          earlier.high = tighter(earlier.high, child.high, false);
          continue;
        }
        ranges[child.column] = child;
      }
      conjunction.children.push(child);
    }
  }
  return conjunction.children.length === 1 && weight === 1 ? conjunction.children[0] : conjunction;
}

function tighter(a: Bound | undefined, b: Bound | undefined, isLow: boolean): Bound | undefined {
  if (!a || !b) return a ?? b;
  if (a.key === b.key) return a.inclusive ? b : a;
  return a.key > b.key === isLow ? a : b;
}
