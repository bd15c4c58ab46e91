import type { SelectStmt } from 'libpg-query';
import type { SortKey } from '../engine/query.js';
import type { Page } from './plan.js';
import type { Relation } from './relation.js';
import { direction, sortExpression, sortItems, windowOf } from './select-list.js';
import { findAll } from './syntax.js';

/** The LIMIT of a SELECT in which each matching row gives exactly one result row, with the order it applies to. */
export function pageOf(select: SelectStmt, relation: Relation): Page | undefined {
  if (!select.limitCount || select.groupClause || select.havingClause || select.distinctClause) return undefined;
  // An unknown function may be an aggregate, or return any number of rows.
  const calls = findAll('FuncCall', [select.targetList, select.sortClause]);
  if (calls.some((call) => relation.context.functions.ofCall(call) === 'unknown')) return undefined;
  const window = windowOf(select, relation);
  if (window === undefined) return undefined;

  const items = sortItems(select);
  const expressions = items.map(({ node }) => node && sortExpression(node, select, relation));
  const order: SortKey[] = [];
  for (const [at, item] of items.entries()) {
    const column = relation.column(expressions[at]);
    const how = direction(item);
    if (column === undefined || how === undefined || column.type.storage === 'terms') break;
    order.push({ column: column.number, ...how });
  }
  return {
    ...window,
    order,
    tiesMatter: order.length < items.length || select.limitOption === 'LIMIT_OPTION_WITH_TIES',
    firstSortColumn: relation.columnName(expressions.at(0)),
    sorted: items.length > 0,
  };
}
