/** Turns a condition on one table into index calls. */
import type { A_Expr, Node } from 'libpg-query';
import type { Column } from './indexed-table.js';
import { operandOf } from './operands.js';
import { TooComplexError } from './parser.js';
import { ALWAYS, type Comparison, type Operand, type Predicate } from './predicate.js';
import type { Relation } from './relation.js';
import { as, builtInName, findAll, signature } from './syntax.js';
import { termCall } from './term-calls.js';

const MIRRORED: Record<Comparison, Comparison> = { '=': '=', '<>': '<>', '<': '>', '<=': '>=', '>': '<', '>=': '<=' };
const TRUE: Operand = { kind: 'keyword', value: true, sql: ['true'] };

/** The calls that give the condition's truth value for every row, or `undefined` if the index cannot. */
export function indexCalls(node: Node, relation: Relation): Predicate | undefined {
  try {
    return keyCalls(node, relation) ?? constantCall(node, relation) ?? dictionaryCall(node, relation);
  } catch (error) {
    // A part of the condition cannot be cut out of the text, so it stays with Postgres.
    if (error instanceof TooComplexError && !error.transient) return undefined;
    throw error;
  }
}

function keyCalls(node: Node, relation: Relation): Predicate | undefined {
  const flag = relation.column(node);
  if (flag) return flag.facts.name === 'bool' ? compare(flag, '=', TRUE) : undefined;

  if ('BoolExpr' in node) {
    const parts = every(node.BoolExpr.args, (part) => indexCalls(part, relation));
    if (parts === undefined) return undefined;
    if (node.BoolExpr.boolop === 'NOT_EXPR') return not(parts[0]);
    return { kind: node.BoolExpr.boolop === 'AND_EXPR' ? 'and' : 'or', parts };
  }
  if ('BooleanTest' in node) {
    const { arg, booltesttype: test = '' } = node.BooleanTest;
    const part = arg && indexCalls(arg, relation);
    const value = test.endsWith('UNKNOWN') ? null : test.endsWith('TRUE');
    return part && negatedIf(test.includes('NOT'), { kind: 'is', part, value });
  }
  if ('NullTest' in node) {
    const { arg, nulltesttype } = node.NullTest;
    const column = relation.comparand(arg);
    const operand = column ? undefined : operandOf(arg, relation.context);
    const negated = nulltesttype === 'IS_NOT_NULL';
    if (column) return negatedIf(negated, { kind: 'null', column: column.number });
    // Any other operand might be a row, for which IS NOT NULL is not the opposite of IS NULL.
    return operand?.kind === 'cast' ? negatedIf(negated, { kind: 'absent', operand }) : undefined;
  }
  const expression = as('A_Expr', node);
  return expression && relation.context.functions.ofNode(node) === 'immutable'
    ? (termCall(expression, relation) ?? operatorCalls(expression, relation))
    : undefined;
}

function operatorCalls(expression: A_Expr, relation: Relation): Predicate | undefined {
  const { kind, lexpr: left, rexpr: right } = expression;
  const name = builtInName(expression.name) ?? '';
  const operator = Object.hasOwn(MIRRORED, name) ? (name as Comparison) : undefined;
  if (kind === 'AEXPR_OP' && operator) {
    return rowComparison(left, operator, right, relation) ?? comparison(left, operator, right, relation);
  }

  if (kind === 'AEXPR_IN' && as('RowExpr', left)) {
    const parts = every(as('List', right)?.items, (row) => rowComparison(left, '=', row, relation));
    return parts && negatedIf(operator === '<>', { kind: 'or', parts });
  }

  const column = relation.comparand(left);
  if (column === undefined || !/IN$|ANY|ALL|BETWEEN|DISTINCT/.test(kind ?? '')) return undefined;
  if (!answers(column, kind?.includes('BETWEEN') ? '<' : '=')) return undefined;
  const items = as('List', right)?.items ?? (kind === 'AEXPR_IN' ? undefined : right && [right]);
  const operands = every(items, (item) => operandOf(item, relation.context));
  if (operands === undefined) return undefined;
  const [first, second] = operands;
  const between = (low: Operand, high: Operand): Predicate => ({ kind: 'between', column: column.number, low, high });

  switch (kind) {
    case 'AEXPR_IN':
      return negatedIf(operator === '<>', { kind: 'in', column: column.number, operands });
    case 'AEXPR_OP_ANY':
      return operator === '=' ? { kind: 'any', column: column.number, array: first } : undefined;
    case 'AEXPR_OP_ALL':
      return operator === '<>' ? not({ kind: 'any', column: column.number, array: first }) : undefined;
    case 'AEXPR_BETWEEN':
    case 'AEXPR_NOT_BETWEEN':
      return negatedIf(kind.includes('NOT'), between(first, second));
    case 'AEXPR_BETWEEN_SYM':
    case 'AEXPR_NOT_BETWEEN_SYM':
      return negatedIf(kind.includes('NOT'), { kind: 'or', parts: [between(first, second), between(second, first)] });
    case 'AEXPR_DISTINCT':
    case 'AEXPR_NOT_DISTINCT':
      return negatedIf(kind === 'AEXPR_DISTINCT', notDistinct(column, first));
    default:
      return undefined;
  }
}

function comparison(
  left: Node | undefined,
  operator: Comparison,
  right: Node | undefined,
  relation: Relation,
): Predicate | undefined {
  const onLeft = relation.comparand(left);
  const column = onLeft ?? relation.comparand(right);
  if (column === undefined || !answers(column, operator)) return undefined;
  const operand = operandOf(onLeft ? right : left, relation.context);
  // With transform_null_equals, `= NULL` means IS NULL. The dictionary leaves that to Postgres.
  if (operand === undefined || (operand.kind === 'keyword' && operand.value === null)) return undefined;
  return compare(column, onLeft ? operator : MIRRORED[operator], operand);
}

/** `(a, b) < (x, y)`, as keyset pagination writes it, is `a < x OR a = x AND b < y`, also where a value is NULL. */
function rowComparison(
  left: Node | undefined,
  operator: Comparison,
  right: Node | undefined,
  relation: Relation,
): Predicate | undefined {
  const lefts = as('RowExpr', left)?.args ?? [];
  const rights = as('RowExpr', right)?.args ?? [];
  if (lefts.length === 0 || lefts.length !== rights.length) return undefined;

  const from = (at: number): Predicate | undefined => {
    const pair = (how: Comparison): Predicate | undefined => comparison(lefts[at], how, rights[at], relation);
    if (at === lefts.length - 1) return pair(operator);
    const [equal, rest] = [pair('='), from(at + 1)];
    if (!equal || !rest) return undefined;
    if (operator === '<>') return { kind: 'or', parts: [not(equal), rest] };
    const tied: Predicate = { kind: 'and', parts: [equal, rest] };
    if (operator === '=') return tied;
    const decided = pair(operator.startsWith('<') ? '<' : '>');
    return decided && { kind: 'or', parts: [decided, tied] };
  };
  return from(0);
}

function notDistinct(column: Column, operand: Operand): Predicate {
  const bothNull: Predicate[] = [
    { kind: 'null', column: column.number },
    { kind: 'absent', operand },
  ];
  const equal: Predicate = { kind: 'is', part: compare(column, '=', operand), value: true };
  return { kind: 'or', parts: [equal, { kind: 'and', parts: bothNull }] };
}

function constantCall(node: Node, { context }: Relation): Predicate | undefined {
  const operand = operandOf(node, context);
  if (operand === undefined) return undefined;
  // Query builders start with `1 = 1`, which is not worth a question to Postgres.
  const { kind, name, lexpr, rexpr } = as('A_Expr', node) ?? {};
  if (kind === 'AEXPR_OP' && builtInName(name) === '=' && as('A_Const', lexpr)?.ival && as('A_Const', rexpr)?.ival) {
    context.source.pin(node);
    return negatedIf(signature(lexpr) !== signature(rexpr), ALWAYS);
  }
  return { kind: 'constant', operand };
}

function dictionaryCall(node: Node, relation: Relation): Predicate | undefined {
  const uses = relation.uses(node) ?? [];
  const column = uses.at(0)?.column;
  if (column === undefined || column.type.storage === 'terms') return undefined;
  if (uses.some((use) => use.column !== column)) return undefined;
  const { functions, source } = relation.context;
  const volatility = functions.of(node, (part) => uses.some((use) => use.node === part));
  if (volatility === 'unknown') return undefined;
  return {
    kind: 'dictionary',
    column: column.number,
    sql: source.templateOf(node, relation.standIns(uses)),
    parameters: findAll('ParamRef', node).map(({ number = 0 }) => number),
    immutable: volatility === 'immutable' && isSurelyImmutable(node, column),
  };
}

/** An operator's name does not tell whether it is immutable, nor a cast's: `%` is on integers, and not on text. */
function isSurelyImmutable(condition: Node, { facts }: Column): boolean {
  const isText = facts.collation !== undefined || facts.name === 'anyenum';
  if (!isText && !/^int[248]$/.test(facts.name)) return false;
  const operators = isText ? /^(?:[<>=]+|!?~~?\*?|\^@|\|\||.*BETWEEN.*)$/ : /^(?:[<>=]+|[-+*/%&|]|.*BETWEEN.*)$/;
  return (
    findAll('A_Expr', condition).every(({ name }) => operators.test(builtInName(name) ?? '')) &&
    findAll('TypeCast', condition).every(({ typeName }) =>
      /^(?:text|varchar|bpchar|citext)$/.test(builtInName(typeName?.names) ?? ''),
    ) &&
    findAll('A_Const', condition).every(({ isnull }) => !isnull)
  );
}

/** Whether the column's keys decide this comparison. */
function answers({ type }: Column, operator: Comparison): boolean {
  return type.storage !== 'terms' && (type.ordered || (type.canonical && (operator === '=' || operator === '<>')));
}

function compare(column: Column, operator: Comparison, operand: Operand): Predicate {
  return { kind: 'compare', column: column.number, operator, operand };
}

function not(part: Predicate): Predicate {
  return { kind: 'not', part };
}

function negatedIf(negated: boolean, part: Predicate): Predicate {
  return negated ? not(part) : part;
}

function every<Result>(nodes: Node[] | undefined, convert: (node: Node) => Result | undefined): Result[] | undefined {
  const results: Result[] = [];
  for (const node of nodes ?? []) {
    const result = convert(node);
    if (result === undefined) return undefined;
    results.push(result);
  }
  return results.length > 0 ? results : undefined;
}
