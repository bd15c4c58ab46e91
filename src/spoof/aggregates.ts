/**
 * Plans a grouped SELECT as two steps. The engine groups the matching rows by every column that the statement reads
 * outside its aggregates. The statement itself then runs over those groups instead of the table, with each aggregate
 * replaced by one that combines the groups' partial results. So Postgres still does the GROUP BY, and with it
 * expressions, grouping sets, HAVING, collated order and windows.
 */
import type { FuncCall, Node, SelectStmt } from 'libpg-query';
import { directResult } from './direct-result.js';
import { indexCalls } from './index-calls.js';
import type { Column } from './indexed-table.js';
import { combine, isMeasured } from './partials.js';
import type { Aggregate, AggregatePlan } from './plan.js';
import { recheckEach } from './recheck.js';
import type { Relation, Use } from './relation.js';
import { sortExpression, sortItems } from './select-list.js';
import type { Edit } from './source.js';
import { as, bareName, findAll, kindOf, targetsOf, walk, type Kind } from './syntax.js';
import type { Template } from './template.js';

/** The parts of a statement that hold expressions without being one. */
const CLAUSE_KINDS = new Set<Kind>(['ResTarget', 'SortBy', 'GroupingSet', 'GroupingFunc', 'WindowDef', 'RowExpr']);

/** Aggregates that give the same over each distinct value once as over all rows. */
const IGNORES_REPEATS = new Set(['min', 'max', 'bool_and', 'bool_or', 'every']);

export function planAggregate(select: SelectStmt, relation: Relation): AggregatePlan | undefined {
  if (!summarises(select, relation)) return undefined;
  const reader = new GroupedSelect(relation);
  const { targetList, distinctClause, groupClause, havingClause, windowClause, sortClause } = select;
  const clauses = [targetList, distinctClause, groupClause, havingClause, windowClause];
  // An item that names an output column reads nothing, even if the table has a column of that name too.
  const sortKeys = sortItems(select).filter(
    ({ node }) => !node || (sortExpression(node, select, relation) ?? node) === node,
  );
  reader.read([clauses, sortKeys.map(({ node }) => node), select.limitCount, select.limitOffset]);

  const plainDistinct = distinctClause?.length === 1 && Object.keys(distinctClause[0]).length === 0;
  const grouped = reader.aggregated || groupClause || havingClause;
  // Without grouping, a window would see the groups where it should see the rows.
  if (reader.failed || !(grouped || (plainDistinct && !reader.windowed))) return undefined;

  const { source } = relation.context;
  // The result's description is cached for the plan, and constants here can change it.
  source.pin([clauses, sortClause]);
  const from = source.spanOfTable(relation.range);
  const where = select.whereClause && source.spanOf(select.whereClause);
  const edits: Edit[] = [{ ...from, replacement: [{ hole: 'groups' }] }, ...reader.edits];
  if (where) edits.push({ ...where, replacement: ['true'] });
  const plan: AggregatePlan = {
    dimensions: [...reader.dimensions],
    shown: [...reader.shown],
    aggregates: reader.aggregates,
    from: source.template(from),
    where: select.whereClause && recheckEach(select.whereClause, relation.context),
    expressions: reader.expressions,
    finish: source.template(undefined, edits),
  };
  return { ...plan, direct: directResult(select, relation, plan, reader.calls) };
}

/** Whether the SELECT has DISTINCT, grouping, or a built-in aggregate or window function among its columns. */
export function summarises(select: SelectStmt, { context }: Relation): boolean {
  if (select.distinctClause ?? select.groupClause ?? select.havingClause) return true;
  return findAll('FuncCall', select.targetList).some((call) => context.functions.groupFunction(call));
}

/** Whether the SELECT is nothing but `count(*)` over whatever its FROM clause gives. */
export function isBareCount(select: SelectStmt, { context }: Pick<Relation, 'context'>): boolean {
  const clauses = Object.keys(select).filter((key) => key !== 'op' && !key.startsWith('limit'));
  const calls = targetsOf(select).map(({ val }) => as('FuncCall', val));
  const call = calls.length === 1 ? calls[0] : undefined;
  if (call === undefined || clauses.join() !== 'targetList,fromClause') return false;
  return context.functions.groupFunction(call) === 'count' && countsRows(call) && !call.agg_filter && !call.over;
}

function countsRows({ agg_star, agg_distinct, args = [] }: FuncCall): boolean {
  const constant = args.length === 1 ? as('A_Const', args[0]) : undefined;
  return agg_star ?? (constant !== undefined && !constant.isnull && !agg_distinct);
}

/** Collects what a statement reads, and the edits that make it read groups. */
class GroupedSelect {
  readonly dimensions = new Set<Column>();
  readonly shown = new Set<Column>();
  readonly aggregates: Aggregate[] = [];
  readonly expressions = new Map<Column, Template>();
  /** The aggregates that the engine computes whole, by their call. */
  readonly calls = new Map<Node, number>();
  readonly edits: Edit[] = [];
  aggregated = false;
  windowed = false;
  failed = false;

  constructor(private readonly relation: Relation) {}

  read(tree: unknown): void {
    walk(tree, (node) => !this.failed && this.readNode(node));
  }

  /** Returns whether the node's children are still to be read. */
  private readNode(node: Node): boolean {
    const { relation } = this;
    const column = relation.column(node);
    if (column) {
      this.addDimension({ node, column });
      this.shown.add(column);
      this.edits.push(...relation.standIns([{ node, column }]));
      return false;
    }
    if ('ColumnRef' in node) {
      // Anything but the name of an output column is a column that the index lacks, or the whole row.
      const name = bareName(node);
      this.failed ||= name === undefined || name === relation.alias || relation.table.has(name);
      return false;
    }
    const call = as('FuncCall', node);
    const name = call && relation.context.functions.groupFunction(call);
    if (call && name !== undefined) return this.readGroupFunction(node, call, name);
    this.failed ||= !CLAUSE_KINDS.has(kindOf(node)) && relation.context.functions.ofNode(node) === 'unknown';
    return true;
  }

  private readGroupFunction(node: Node, call: FuncCall, name: string): boolean {
    if (call.over) return (this.windowed = true);
    this.aggregated = true;
    const aggregate = this.aggregateOf(call, name);
    const number = aggregate && this.add(aggregate);
    const combined = number === undefined ? this.conditional(call, name) : this.combined(number);
    if (combined === undefined) {
      this.failed ||= !IGNORES_REPEATS.has(name) && !(name === 'count' && call.agg_distinct);
      return true;
    }
    if (aggregate && number !== undefined && isMeasured(aggregate)) this.calls.set(node, number);
    // A subquery lets the replacement keep the name that the call gives to its output column.
    this.edits.push({ ...this.relation.context.source.spanOf(node), replacement: [`(SELECT ${combined} AS ${name})`] });
    return false;
  }

  /** `sum(CASE WHEN condition THEN value [ELSE 0] END)` and its `count`, which are older spellings of FILTER. */
  private conditional(call: FuncCall, name: string): string | undefined {
    const { arg, args = [], defresult } = (call.args?.length === 1 && as('CaseExpr', call.args[0])) || {};
    const { expr: condition, result } = (args.length === 1 && !arg && as('CaseWhen', args[0])) || {};
    if (!condition || !result || call.agg_filter || (name !== 'sum' && name !== 'count')) return undefined;
    const integer = (constant: Node | undefined): number | undefined => {
      const value = as('A_Const', constant)?.ival;
      return value && (value.ival ?? 0);
    };
    const elseZero = name === 'sum' && integer(defresult) === 0;
    if (defresult && !elseZero && !as('A_Const', defresult)?.isnull) return undefined;

    const counts = name === 'sum' && integer(result) === 1;
    const matched = this.aggregateOf({ ...call, args: [result], agg_filter: condition }, counts ? 'count' : name);
    if (!matched?.filter) return undefined;
    const value = counts ? `NULLIF(${this.combined(this.add(matched))}, 0)` : this.combined(this.add(matched));
    if (!elseZero) return value;
    const { predicate, sql } = matched.filter;
    const others = this.add({
      name: 'count',
      filter: {
        predicate: { kind: 'not', part: { kind: 'is', part: predicate, value: true } },
        sql: ['(', ...sql, ') IS NOT TRUE'],
      },
    });
    return `COALESCE(${value}, CASE WHEN ${this.combined(others)} OPERATOR(pg_catalog.>) 0 THEN 0 END)`;
  }

  /** The aggregate's number. */
  private add(aggregate: Aggregate): number {
    const same = this.aggregates.findIndex(
      ({ name, column, filter }) =>
        name === aggregate.name && column === aggregate.column && !filter && !aggregate.filter,
    );
    return same >= 0 ? same : this.aggregates.push(aggregate) - 1;
  }

  private combined(number: number): string {
    return combine(this.aggregates[number], number, this.relation.alias);
  }

  private aggregateOf(call: FuncCall, name: string): Aggregate | undefined {
    if (name !== 'count' && name !== 'sum' && name !== 'avg' && name !== 'min' && name !== 'max') return undefined;
    if (call.agg_distinct || call.agg_order || call.func_variadic) return undefined;
    const { relation } = this;
    const node = call.args?.length === 1 ? call.args[0] : undefined;
    const isNeverNull = name === 'count' && relation.table.isNotNull(relation.columnName(node));
    const column = isNeverNull ? undefined : relation.column(node);
    if (column === undefined ? name !== 'count' || !(isNeverNull || countsRows(call)) : !supports(column, name))
      return undefined;

    const aggregate: Aggregate = { name, column };
    if (call.agg_filter) {
      const predicate = indexCalls(call.agg_filter, relation);
      if (predicate === undefined) return undefined;
      aggregate.filter = { predicate, sql: relation.context.source.templateOf(call.agg_filter) };
    }
    if (node && column && isMeasured(aggregate)) this.addExpression({ node, column });
    else if (node && column) this.addDimension({ node, column });
    return aggregate;
  }

  private addDimension(use: Use): void {
    this.failed ||= use.column.type.storage === 'terms';
    this.dimensions.add(use.column);
    this.addExpression(use);
  }

  private addExpression({ node, column }: Use): void {
    if (!this.expressions.has(column)) this.expressions.set(column, this.relation.context.source.templateOf(node));
  }
}

function supports({ type, facts }: Column, name: Aggregate['name']): boolean {
  if (type.storage === 'terms') return false;
  if (name === 'min' || name === 'max') return type.ordered;
  // Sums of floats depend on the order of the rows.
  return name === 'count' || type.summable !== undefined || facts.name === 'numeric';
}
