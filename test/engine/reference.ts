/** The engine's contract, one row at a time. */
import type { CubeQuery, Filter, Key, SelectQuery, SortKey } from '../../src/engine/query.js';

export type Value = Key | string[] | null;

export interface Row {
  part: number;
  ctid: number;
  values: Value[];
}

export function matcher(filter: Filter): (row: Row) => boolean {
  const some = (column: number, test: (key: Key) => boolean) => (row: Row) => {
    const value = row.values[column];
    return value !== null && (Array.isArray(value) ? value.some(test) : test(value));
  };
  switch (filter.kind) {
    case 'all':
    case 'none':
      return () => filter.kind === 'all';
    case 'and':
    case 'or': {
      const tests = filter.filters.map(matcher);
      return (row) => (filter.kind === 'and' ? tests.every((test) => test(row)) : tests.some((test) => test(row)));
    }
    case 'not': {
      const test = matcher(filter.filter);
      return (row) => !test(row);
    }
    case 'null':
      return (row) => row.values[filter.column] === null;
    case 'in': {
      const keys = new Set(filter.keys);
      return some(filter.column, (key) => keys.has(key));
    }
    case 'range': {
      const { low, high } = filter;
      return some(
        filter.column,
        (key) =>
          (!low || key > low.key || (low.inclusive && key === low.key)) &&
          (!high || key < high.key || (high.inclusive && key === high.key)),
      );
    }
  }
}

function compareRows(a: Row, b: Row, order: SortKey[]) {
  for (const { column, descending, nullsFirst } of order) {
    const [x, y] = [a.values[column], b.values[column]];
    if (x === y) continue;
    if (x === null) return nullsFirst ? -1 : 1;
    if (y === null) return nullsFirst ? 1 : -1;
    return (x < y ? -1 : 1) * (descending ? -1 : 1);
  }
  return 0;
}

/** Without an order, `top` picks arbitrary rows: only their number means anything. */
export function select(rows: Row[], { filter, maxHits, top }: SelectQuery) {
  const matches = rows.filter(matcher(filter));
  let end = Math.min(top?.count ?? Infinity, matches.length);
  if (top?.order.length) {
    matches.sort((a, b) => compareRows(a, b, top.order));
    while (end > 0 && end < matches.length && compareRows(matches[end - 1], matches[end], top.order) === 0) end++;
  }
  if (end > maxHits) return undefined;
  return {
    ctids: new Float64Array(matches.slice(0, end).map(({ ctid }) => ctid)).sort(),
    complete: end === matches.length,
  };
}

const show = (value: unknown) => (typeof value === 'string' ? JSON.stringify(value) : `${typeof value} ${value}`);

/** A cube's cells as sorted lines of text. */
export function cellLines(cells: unknown[][]) {
  return cells.map((cell) => cell.map(show).join()).sort();
}

export function cube(rows: Row[], { filter, exclude, dimensions, measures, maxCells }: CubeQuery) {
  const excluded = new Set(exclude);
  const cells = new Map<string, Row[]>(dimensions.length === 0 ? [['', []]] : []);
  for (const row of rows.filter(matcher(filter))) {
    if (excluded.has(row.ctid)) continue;
    const name = dimensions.map((column) => show(row.values[column])).join();
    if (!cells.get(name)?.push(row)) cells.set(name, [row]);
  }
  if (cells.size > maxCells) return undefined;

  const figures = measures.map(({ kind, column, filter }) => {
    const test = matcher(filter ?? { kind: 'all' });
    return (members: Row[]) => {
      const keys = members.filter(test).map((row) => (column === undefined ? 0n : row.values[column]));
      const values = keys.filter((key) => key !== null) as bigint[];
      if (kind === 'count') return values.length;
      if (values.length === 0) return null;
      return values.reduce((a, b) => (kind === 'sum' ? a + b : a < b === (kind === 'min') ? a : b));
    };
  });
  return cellLines(
    [...cells.values()].map((members) => [
      ...dimensions.map((column) => members[0].values[column]),
      ...figures.map((figure) => figure(members)),
    ]),
  );
}
