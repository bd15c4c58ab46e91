/** The tree of index calls that a condition becomes. It keeps SQL's three-valued logic, and holds for a whole shape. */
import type { ColumnNumber, Filter } from '../engine/query.js';
import { render, type Filling, type Template } from './template.js';
import { fromBytes } from './text.js';

/** An expression without columns. Those that the proxy cannot evaluate, Postgres does. */
export type Operand = { sql: Template } & (
  | { kind: 'literal'; number: number; negative: boolean }
  | { kind: 'parameter'; number: number }
  | { kind: 'keyword'; value: boolean | null }
  /** `prefix` is the form `date '2024-01-01'`. */
  | { kind: 'cast'; operand: Operand; type: number; prefix: boolean }
  /** `untyped` is a string constant, which takes the type of what it is compared with. */
  | { kind: 'expression'; untyped: boolean; readsTables?: boolean; castsToUnknown?: boolean }
);

export type Comparison = '=' | '<>' | '<' | '<=' | '>' | '>=';

/** Any condition on one column, which Postgres evaluates over the column's distinct values. */
export interface DictionaryCall {
  kind: 'dictionary';
  column: ColumnNumber;
  /** The condition, over a relation with the table's alias and a column named by its `standIn`. */
  sql: Template;
  /** The parameters that it reads. */
  parameters: number[];
  /** Its verdicts hold beyond the transaction. */
  immutable: boolean;
}

/** A test of a column of terms against a tsquery, an array or, for `has`, one element. */
export interface TermCall {
  kind: 'terms';
  column: ColumnNumber;
  test: 'matches' | 'contains' | 'within' | 'overlaps' | 'has';
  operand: Operand;
}

export type Predicate =
  | { kind: 'and' | 'or'; parts: Predicate[] }
  | { kind: 'not'; part: Predicate }
  /** IS TRUE, IS FALSE or IS UNKNOWN. */
  | { kind: 'is'; part: Predicate; value: boolean | null }
  | { kind: 'compare'; column: ColumnNumber; operator: Comparison; operand: Operand }
  | { kind: 'between'; column: ColumnNumber; low: Operand; high: Operand }
  | { kind: 'in'; column: ColumnNumber; operands: Operand[] }
  | { kind: 'any'; column: ColumnNumber; array: Operand }
  | { kind: 'null'; column: ColumnNumber }
  | DictionaryCall
  | TermCall
  /** A condition without columns, and one that asks whether an operand is NULL. */
  | { kind: 'constant' | 'absent'; operand: Operand };

/** A predicate with the values of one execution. */
export interface BoundFilter {
  /** Holds every row for which the predicate is true. */
  filter: Filter;
  /** And no other. */
  exact: boolean;
}

export const ALWAYS: Predicate = { kind: 'and', parts: [] };

export function allOf(parts: Predicate[]): Predicate {
  return parts.length === 1 ? parts[0] : { kind: 'and', parts };
}

export function leavesOf(predicate: Predicate): Predicate[] {
  if ('parts' in predicate) return predicate.parts.flatMap(leavesOf);
  return 'part' in predicate ? leavesOf(predicate.part) : [predicate];
}

/** The numbers of the literals that columns are compared with, where a parameter would mean the same. */
export function comparedLiterals(predicate: Predicate): number[] {
  const literalIn = (operand: Operand): number[] => {
    if (operand.kind === 'cast') return operand.prefix ? [] : literalIn(operand.operand);
    return operand.kind === 'literal' ? [operand.number] : [];
  };
  const operands = leavesOf(predicate).flatMap((leaf) => {
    if (leaf.kind === 'compare') return [leaf.operand];
    if (leaf.kind === 'between') return [leaf.low, leaf.high];
    if (leaf.kind === 'in') return leaf.operands;
    return leaf.kind === 'any' ? [leaf.array] : [];
  });
  return [...new Set(operands.flatMap(literalIn))];
}

const CALL_NAMES: Record<Comparison, string> = {
  '=': 'QEQ',
  '<>': 'QNE',
  '<': 'QLT',
  '<=': 'QLE',
  '>': 'QGT',
  '>=': 'QGE',
};

/** The calls as EXPLAIN shows them, such as `QAND(QEQ(k2, 1), QGT(k100, 80))`. */
export function describePredicate(predicate: Predicate, columns: readonly string[], filling: Filling): string {
  const inner = (part: Predicate): string => describePredicate(part, columns, filling);
  const text = ({ sql }: { sql: Template }): string => fromBytes(render(sql, filling)).trim();
  const call = (name: string, column: ColumnNumber, ...operands: { sql: Template }[]): string =>
    `${name}(${[columns[column], ...operands.map(text)].join(', ')})`;

  switch (predicate.kind) {
    case 'and':
    case 'or':
      if (predicate.parts.length === 0) return 'QALL()';
      return `Q${predicate.kind.toUpperCase()}(${predicate.parts.map(inner).join(', ')})`;
    case 'not':
      return `QNOT(${inner(predicate.part)})`;
    case 'is':
      return `QIS(${inner(predicate.part)}, ${predicate.value ?? 'unknown'})`;
    case 'compare':
      return call(CALL_NAMES[predicate.operator], predicate.column, predicate.operand);
    case 'between':
      return call('QBETWEEN', predicate.column, predicate.low, predicate.high);
    case 'in':
      return call('QIN', predicate.column, ...predicate.operands);
    case 'any':
      return call('QIN', predicate.column, predicate.array);
    case 'null':
      return call('QNULL', predicate.column);
    case 'dictionary':
      return call('QDICT', predicate.column, predicate);
    case 'terms':
      return call(`Q${predicate.test.toUpperCase()}`, predicate.column, predicate.operand);
    case 'constant':
      return text(predicate.operand);
    case 'absent':
      return `${text(predicate.operand)} IS NULL`;
  }
}
