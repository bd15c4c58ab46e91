import type { ColumnRef, Node, SelectStmt } from 'libpg-query';
import type { SortKey } from '../engine/query.js';
import type { Page } from './plan.js';
import type { Relation } from './relation.js';
import { direction, sortExpression, sortItems, windowOf } from './select-list.js';
import { as, findAll, nameParts, targetsOf } from './syntax.js';

/** Whether each matching row gives exactly one result row. Anything unknown may be an aggregate, or return a set. */
export function isRowByRow(select: SelectStmt, relation: Relation): boolean {
  if (select.groupClause ?? select.havingClause ?? select.distinctClause) return false;
  const expressions = [...targetsOf(select).map(({ val }) => val), ...sortItems(select).map(({ node }) => node)];
  // `t.count` is a call, unless the table has such a column.
  const isColumn = (ColumnRef: ColumnRef): boolean => {
    const parts = nameParts(ColumnRef.fields);
    return parts.length === 1 || parts.at(-1) === undefined || relation.columnName({ ColumnRef }) !== undefined;
  };
  const isReference = (node: Node): boolean => as('ColumnRef', node) !== undefined;
  return (
    findAll('ColumnRef', expressions).every(isColumn) &&
    expressions.every((node) => node && relation.context.functions.of(node, isReference) !== 'unknown')
  );
}

/** The LIMIT of a SELECT that goes row by row, with the order it applies to. */
export function pageOf(select: SelectStmt, relation: Relation): Page | undefined {
  if (!select.limitCount || !isRowByRow(select, relation)) return undefined;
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
