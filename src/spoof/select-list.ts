/** What the items of ORDER BY and GROUP BY mean, given that they may name or number an output column. */
import type { Node, ResTarget, SelectStmt, SortBy } from 'libpg-query';
import { operandOf } from './operands.js';
import type { Window } from './plan.js';
import type { Relation } from './relation.js';
import { as, bareName, findAll, nameParts, targetsOf } from './syntax.js';

/** Names that Postgres gives to unnamed output columns after their syntax. */
const SYNTAX_NAMES =
  /^(?:\?column\?|array|case|coalesce|exists|greatest|grouping|least|nullif|row|user|(?:current|session|system)_\w+|local\w+|(?:json|xml)\w*)$/;

/** The expression that an ORDER BY item sorts by, or `undefined` if that is not certain. */
export function sortExpression(item: Node, select: SelectStmt, relation: Relation): Node | undefined {
  if ('A_Const' in item) return numbered(item, select, relation);
  const name = bareName(item);
  if (name === undefined) return item;
  const named = targetsOf(select).filter((target) => mayBeNamed(target, name));
  if (named.length === 0) return item;
  return named.length === 1 && certainName(named[0]) === name ? named[0].val : undefined;
}

/** The same for a GROUP BY item, where a table's column comes before an output column of the same name. */
export function groupExpression(item: Node, select: SelectStmt, relation: Relation): Node | undefined {
  return relation.columnName(item) === undefined ? sortExpression(item, select, relation) : item;
}

export function direction(sortBy: SortBy): { descending: boolean; nullsFirst: boolean } | undefined {
  if (sortBy.sortby_dir === 'SORTBY_USING') return undefined;
  const descending = sortBy.sortby_dir === 'SORTBY_DESC';
  const nulls = sortBy.sortby_nulls;
  return { descending, nullsFirst: nulls === 'SORTBY_NULLS_DEFAULT' ? descending : nulls === 'SORTBY_NULLS_FIRST' };
}

export function sortItems(select: SelectStmt): SortBy[] {
  return (select.sortClause ?? []).flatMap((node) => as('SortBy', node) ?? []);
}

/** LIMIT and OFFSET, or `undefined` if one of them is more than an operand. */
export function windowOf({ limitCount, limitOffset }: SelectStmt, { context }: Relation): Window | undefined {
  const window = { limit: operandOf(limitCount, context), offset: operandOf(limitOffset, context) };
  return (limitCount && !window.limit) || (limitOffset && !window.offset) ? undefined : window;
}

function numbered(item: Node, select: SelectStmt, { context }: Relation): Node | undefined {
  context.source.pin(item);
  const number = as('A_Const', item)?.ival?.ival ?? 0;
  const targets = targetsOf(select).slice(0, Math.max(number, 0));
  return findAll('A_Star', targets).length > 0 ? undefined : targets[number - 1]?.val;
}

function certainName({ name, val }: ResTarget): string | undefined {
  return name ?? nameParts(as('ColumnRef', val)?.fields ?? as('FuncCall', val)?.funcname).at(-1);
}

/** An unnamed cast or CASE takes its name from somewhere inside it. */
function mayBeNamed(target: ResTarget, name: string): boolean {
  const certain = certainName(target);
  if (certain !== undefined) return certain === name;
  const { val } = target;
  if (val === undefined || 'ColumnRef' in val || 'A_Const' in val) return false;
  if (as('A_Expr', val)?.kind === 'AEXPR_OP') return name === '?column?';
  if (as('A_Indirection', val) && findAll('A_Star', val).length > 0) return true;
  return SYNTAX_NAMES.test(name) || findAll('String', val).some(({ sval }) => sval === name);
}
