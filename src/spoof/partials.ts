/** How each aggregate splits into figures that the engine computes for a group, and how Postgres combines those. */
import type { Aggregate } from './plan.js';
import { identifier } from './text.js';

/** Every aggregate has a `count` of its values, a `value` (their sum, least or greatest), or both. */
export type Part = 'count' | 'value';

/**
 * Whether the engine computes the aggregate. It cannot add up a `numeric` without a fixed scale, so that column is a
 * dimension, and Postgres multiplies each value by its count.
 */
export function isMeasured({ name, column }: Aggregate): boolean {
  return (name !== 'sum' && name !== 'avg') || column?.type.summable !== undefined;
}

export function partsOf(aggregate: Aggregate): Part[] {
  if (aggregate.name === 'count' || !isMeasured(aggregate)) return ['count'];
  return aggregate.name === 'avg' ? ['count', 'value'] : ['value'];
}

export function partName(aggregate: number, part: Part): string {
  return `tidbit ${part} ${aggregate}`;
}

/** An expression over the groups with the aggregate's value, type and scale. */
export function combine(aggregate: Aggregate, number: number, alias: string): string {
  const { name, column } = aggregate;
  const field = (standIn: string): string => `${identifier(alias)}.${identifier(standIn)}`;
  const count = field(partName(number, 'count'));
  const value =
    column === undefined || isMeasured(aggregate)
      ? field(partName(number, 'value'))
      : `${field(column.standIn)} OPERATOR(pg_catalog.*) NULLIF(${count}, 0)::pg_catalog.numeric`;

  switch (name) {
    case 'count':
      return `COALESCE(pg_catalog.sum(${count}), 0)::pg_catalog.int8`;
    case 'sum':
      return `pg_catalog.sum(${value})${column?.type.summable?.result === 'int8' ? '::pg_catalog.int8' : ''}`;
    case 'avg':
      return `pg_catalog.numeric_div(pg_catalog.sum(${value}), pg_catalog.sum(${count}))`;
    case 'min':
    case 'max':
      return `pg_catalog.${name}(${value})`;
  }
}
