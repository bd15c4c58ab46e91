import type { Node, SelectStmt } from 'libpg-query';
import type { AggregatePlan, Output } from './plan.js';
import type { Relation } from './relation.js';
import { direction, groupExpression, sortExpression, sortItems, windowOf } from './select-list.js';
import { targetsOf } from './syntax.js';

/**
 * Recognises a statement whose result rows are the engine's groups, so that the proxy can send them itself and save
 * the second round trip. `calls` gives the number of each aggregate call.
 */
export function directResult(
  select: SelectStmt,
  relation: Relation,
  { dimensions, aggregates }: AggregatePlan,
  calls: ReadonlyMap<Node, number>,
): AggregatePlan['direct'] {
  const window = windowOf(select, relation);
  if (!window || select.havingClause || select.limitOption === 'LIMIT_OPTION_WITH_TIES') return undefined;

  const outputOf = (node: Node | undefined): Output | undefined => {
    const aggregate = node && calls.get(node);
    if (aggregate !== undefined) return aggregates[aggregate].name === 'avg' ? undefined : { aggregate };
    const column = relation.column(node);
    return column && { dimension: dimensions.indexOf(column) };
  };

  const targets = targetsOf(select).map(({ val }) => val);
  const outputs = targets.map(outputOf);
  if (!outputs.every((output) => output !== undefined)) return undefined;

  const { groupClause, distinctClause } = select;
  if (distinctClause && (groupClause || aggregates.length > 0)) return undefined;
  const keys = distinctClause ? targets : (groupClause ?? []).map((item) => groupExpression(item, select, relation));
  const grouped = new Set(keys.map((key) => relation.column(key)));
  if (grouped.has(undefined) || !dimensions.every((dimension) => grouped.has(dimension))) return undefined;

  const order: NonNullable<AggregatePlan['direct']>['order'] = [];
  for (const item of sortItems(select)) {
    const output = outputOf(item.node && sortExpression(item.node, select, relation));
    const how = direction(item);
    if (!output || !how || ('dimension' in output && !dimensions[output.dimension].type.ordered)) return undefined;
    order.push({ ...output, ...how });
  }
  return { ...window, outputs, order };
}
