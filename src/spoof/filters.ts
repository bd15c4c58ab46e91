/** Builds the engine's filters, and simplifies them on the way. */
import type { Bound, ColumnNumber, Filter, Key } from '../engine/query.js';

export const ALL: Filter = { kind: 'all' };
export const NONE: Filter = { kind: 'none' };

function join(kind: 'and' | 'or', parts: readonly Filter[]): Filter {
  const [neutral, decisive] = kind === 'and' ? [ALL, NONE] : [NONE, ALL];
  const filters: Filter[] = [];
  for (const part of parts) {
    if (part.kind === decisive.kind) return decisive;
    if (part.kind === kind) for (const inner of part.filters) filters.push(inner);
    else if (part.kind !== neutral.kind) filters.push(part);
  }
  return filters.length > 1 ? { kind, filters } : (filters.at(0) ?? neutral);
}

export function and(parts: readonly Filter[]): Filter {
  return join('and', parts);
}

export function or(parts: readonly Filter[]): Filter {
  return join('or', parts);
}

export function not(filter: Filter): Filter {
  if (filter.kind === 'not') return filter.filter;
  return filter.kind === 'all' ? NONE : filter.kind === 'none' ? ALL : { kind: 'not', filter };
}

export function isNull(column: ColumnNumber): Filter {
  return { kind: 'null', column };
}

export function range(column: ColumnNumber, low: Bound | undefined, high: Bound | undefined): Filter {
  return { kind: 'range', column, low, high };
}

/** The rows with one of these keys; `null` stands for NULL. */
export function among(column: ColumnNumber, keys: readonly (Key | null)[]): Filter {
  const present = keys.filter((key) => key !== null);
  return or([
    present.length > 0 ? { kind: 'in', column, keys: present } : NONE,
    present.length < keys.length ? isNull(column) : NONE,
  ]);
}
