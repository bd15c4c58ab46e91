/** Plans a SELECT of one table. */
import type { RangeVar, SelectStmt } from 'libpg-query';
import { isBareCount, planAggregate, summarises } from './aggregates.js';
import { indexCalls } from './index-calls.js';
import { isRowByRow, pageOf } from './page.js';
import { combine } from './partials.js';
import type { Aggregate, AggregatePlan, TablePlan } from './plan.js';
import { allOf, comparedLiterals, leavesOf } from './predicate.js';
import type { Reason } from './reason.js';
import { recheckEach } from './recheck.js';
import { writtenName, type Context, type Relation } from './relation.js';
import { windowOf } from './select-list.js';
import type { Edit } from './source.js';
import { as, conjunctsOf, findAll, targetsOf } from './syntax.js';

/** The table, if the SELECT reads one table and nothing else. */
export function soleTable(select: SelectStmt): RangeVar | undefined {
  if (select.fromClause?.length !== 1 || select.withClause || findAll('SubLink', select).length > 0) return undefined;
  return as('RangeVar', select.fromClause[0]);
}

/** The subquery of `SELECT count(*) FROM (SELECT columns FROM table …)`, which is how ORMs count. */
export function countedSubquery(select: SelectStmt, context: Context): SelectStmt | undefined {
  if (select.fromClause?.length !== 1 || !isBareCount(select, { context })) return undefined;
  const inner = as('SelectStmt', as('RangeSubselect', select.fromClause[0])?.subquery);
  if (!inner || !soleTable(inner) || inner.limitOption === 'LIMIT_OPTION_WITH_TIES') return undefined;
  if (inner.groupClause || inner.havingClause || inner.distinctClause) return undefined;
  const plain = targetsOf(inner).every(({ val }) => as('ColumnRef', val) ?? as('A_Const', val));
  return plain && findAll('FuncCall', inner.sortClause).length === 0 ? inner : undefined;
}

/** With `counter`, the select is the subquery of that count. */
export function planTable(select: SelectStmt, relation: Relation, counter?: SelectStmt): TablePlan | Reason {
  const conjuncts = conjunctsOf(select.whereClause);
  const calls = conjuncts.flatMap((conjunct) => indexCalls(conjunct, relation) ?? []);
  const predicate = allOf(calls);
  const whole = calls.length === conjuncts.length;

  const aggregate = !whole
    ? undefined
    : counter
      ? planCount(select, counter, relation)
      : planAggregate(select, relation);
  const page = counter ? undefined : pageOf(select, relation);
  const narrows =
    leavesOf(predicate).some((leaf) => 'column' in leaf) || (whole && !!page?.order.length && !isTableCommand(select));
  if (!narrows && !aggregate) return 'no-index-call';

  return {
    kind: 'table',
    class: whole ? 'boolean' : 'simple',
    scans: [{ table: relation.table, name: writtenName(relation.range), alias: relation.alias, predicate }],
    rows: narrows ? relation.context.source.template(undefined, [restriction(select, relation)]) : undefined,
    variables: comparedLiterals(predicate),
    page,
    aggregate,
    summarises: counter !== undefined || summarises(select, relation),
  };
}

/** `TABLE t`, which takes no WHERE. Its star is the parser's own, and has no place in the text. */
function isTableCommand(select: SelectStmt): boolean {
  return targetsOf(select).at(0)?.location === -1;
}

function restriction({ whereClause }: SelectStmt, relation: Relation): Edit {
  const { source } = relation.context;
  const hole = { hole: 'restriction', scan: 0 } as const;
  if (whereClause === undefined) {
    const { end } = source.spanOfTable(relation.range);
    return { start: end, end, replacement: ['WHERE ', hole, 'true'] };
  }
  return { ...source.spanOf(whereClause), replacement: [hole, ...recheckEach(whereClause, relation.context)] };
}

function planCount(select: SelectStmt, counter: SelectStmt, relation: Relation): AggregatePlan | undefined {
  if (!isRowByRow(select, relation)) return undefined;
  const [clamp, window] = [windowOf(select, relation), windowOf(counter, relation)];
  if (clamp === undefined || window === undefined) return undefined;
  const { limit = { sql: ['ALL'] }, offset = { sql: ['0'] } } = window;
  const { source } = relation.context;
  source.pin([select.targetList, select.sortClause]);
  const count: Aggregate = { name: 'count' };
  return {
    dimensions: [],
    shown: [],
    aggregates: [count],
    from: source.template(source.spanOfTable(relation.range)),
    where: select.whereClause && recheckEach(select.whereClause, relation.context),
    expressions: new Map(),
    finish: [
      `SELECT ${combine(count, 0, relation.alias)} FROM `,
      { hole: 'groups' },
      ' LIMIT ',
      ...limit.sql,
      ' OFFSET ',
      ...offset.sql,
    ],
    direct: { ...window, outputs: [{ aggregate: 0 }], order: [] },
    clamp,
  };
}
