/** Index calls on a column of terms: `@@` on a tsvector, and `@>`, `<@`, `&&` and `= ANY` on an array. */
import type { A_Expr, Node } from 'libpg-query';
import { operandOf } from './operands.js';
import type { Operand, Predicate, TermCall } from './predicate.js';
import type { Relation } from './relation.js';
import { as, builtInName, findAll, nameParts } from './syntax.js';

/** By the operator, with the column on its left and on its right. */
const ARRAY_TESTS: Record<string, [TermCall['test'], TermCall['test']] | undefined> = {
  '@>': ['contains', 'within'],
  '<@': ['within', 'contains'],
  '&&': ['overlaps', 'overlaps'],
};

export function termCall({ kind, name, lexpr, rexpr }: A_Expr, relation: Relation): Predicate | undefined {
  const onLeft = relation.column(lexpr)?.type.storage === 'terms';
  const column = relation.column(onLeft ? lexpr : rexpr);
  const other = onLeft ? rexpr : lexpr;
  if (column?.type.storage !== 'terms' || other === undefined) return undefined;

  const operator = builtInName(name) ?? '';
  const call = (
    test: TermCall['test'] | undefined,
    operand = operandOf(other, relation.context),
  ): Predicate | undefined => test && operand && { kind: 'terms', column: column.number, test, operand };

  if (!column.type.element) {
    return kind === 'AEXPR_OP' && operator === '@@' ? call('matches', expansion(other, relation)) : undefined;
  }
  if (kind === 'AEXPR_OP') return call(ARRAY_TESTS[operator]?.[onLeft ? 0 : 1]);
  const has = onLeft ? undefined : call('has');
  if (kind === 'AEXPR_OP_ANY' && operator === '=') return has;
  return kind === 'AEXPR_OP_ALL' && operator === '<>' ? has && { kind: 'not', part: has } : undefined;
}

export function isExpand(node: Node): boolean {
  return nameParts(as('FuncCall', node)?.funcname).join('.') === 'tidbit.expand';
}

/** A query that calls `tidbit.expand`. That reads a table, so the rewritten statement must check its value again. */
function expansion(node: Node, { context: { source, functions } }: Relation): Operand | undefined {
  const calls = findAll('FuncCall', node).filter((FuncCall) => isExpand({ FuncCall }));
  if (calls.length === 0 || findAll('ColumnRef', node).length > 0) return undefined;
  const parts = [node, ...calls.flatMap(({ args = [] }) => args.map((arg) => as('NamedArgExpr', arg)?.arg ?? arg))];
  if (parts.some((part) => functions.of(part, isExpand) === 'unknown')) return undefined;
  return { kind: 'expression', untyped: false, readsTables: true, sql: source.templateOf(node) };
}
