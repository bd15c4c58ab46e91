import { loadModule, parseSync, type Node } from 'libpg-query';
import type { TypeFacts } from '../types/column-type.js';
import { Oid } from '../types/oid.js';
import { jsonLiteral, literal, type Session } from './session.js';
import { type KeyDefinition, writtenForm } from './table-shape.js';

/** The parser recurses, so its input must not nest without bound. */
const MAX_LENGTH = 4096;

/** No subquery, no parameter, and no way to call a function but by its name. */
const ALLOWED_NODES = new Set(
  `A_ArrayExpr A_Const A_Expr A_Indices A_Indirection BoolExpr BooleanTest CaseExpr CaseWhen CoalesceExpr CollateClause
   ColumnRef FuncCall Integer List MinMaxExpr NamedArgExpr NullTest String TypeCast`.split(/\s+/),
);

/** Constants of these types read differently in another time zone or locale: timestamptz, timetz and money. */
const LOCAL_TYPES = [Oid.timestamptz, 1266, 790];
/** A date or time that depends on the day or on DateStyle. */
const LOCAL_CONSTANT = /'\s*(now|today|tomorrow|yesterday|\d{1,2}[-/. ]\d)/i;

/** A key that cannot be indexed. The other indexes of its table are not affected. */
export class KeyError extends Error {}

/** What `tidbit.resolve_expression` returns. */
export interface ResolvedExpression {
  /** As the server prints it, with the columns' current names. Only this text is ever evaluated. */
  printed: string;
  type: TypeFacts;
  functions: number[];
  types: number[];
  configurations: number[];
  constantTypes: number[];
}

interface Name {
  schema: string;
  name: string;
}

/**
 * Checks a stored expression from scratch, since the table's owner can store anything and the proxy's role must run
 * nothing of theirs. The session is in a transaction, which survives an error.
 */
export async function resolveExpression(
  session: Session,
  table: number,
  { expression, columns, aliases }: KeyDefinition,
): Promise<ResolvedExpression> {
  const valid = Array.isArray(aliases) && aliases.length === columns.length && aliases.every(isString);
  if (!valid || expression === null) throw new KeyError('the definition is malformed');
  const names = await namesIn(expression);
  const [{ resolved }] = await session.attempt<{ resolved: ResolvedExpression }>(`
    SELECT tidbit.check_names(${jsonLiteral(names)}), tidbit.check_inputs(${table}, ${nameArray(columns)});
    SELECT tidbit.resolve_expression(
      ${table}, ${literal(expression)}, ${nameArray(columns)}, ${nameArray(aliases)}, 'tidbit', '{pg_catalog,pg_temp}'
    ) AS resolved`);
  return resolved;
}

/** The texts that mean this expression on every connection. */
export function spellingsOf(key: KeyDefinition, { printed, constantTypes }: ResolvedExpression): string[] {
  const written = writtenForm(key);
  if (written === undefined) return [printed];
  const local =
    constantTypes.some((type) => LOCAL_TYPES.includes(type)) ||
    (constantTypes.some((type) => [Oid.date, Oid.time, Oid.timestamp].includes(type as never)) &&
      LOCAL_CONSTANT.test(written));
  return local ? [printed] : [...new Set([written, printed])];
}

/** The functions, operators and types that an expression names. Throws unless it is a single plain expression. */
async function namesIn(expression: string): Promise<Name[]> {
  if (expression.length > MAX_LENGTH) throw new KeyError(`an expression is longer than ${MAX_LENGTH} characters`);
  await loadModule();
  // Text that closes a bracket that it did not open cannot parse inside both kinds.
  parseTarget(`ARRAY[${expression}\n]`);
  const names: Name[] = [];
  collectNames(parseTarget(`(${expression}\n)`), names);
  return names;
}

function parseTarget(sql: string): Node {
  let statements;
  try {
    statements = parseSync(`SELECT ${sql}`).stmts ?? [];
  } catch {
    throw new KeyError('an expression is not valid SQL');
  }
  const statement = statements[0].stmt!;
  const [target, ...others] = 'SelectStmt' in statement ? (statement.SelectStmt.targetList ?? []) : [];
  if (statements.length === 1 && others.length === 0 && target && 'ResTarget' in target) return target.ResTarget.val!;
  throw new KeyError('an expression is not valid SQL');
}

function collectNames(value: unknown, names: Name[]): void {
  if (typeof value !== 'object' || value === null) return;
  const node = value as Node;
  const kind = Object.keys(node).find((key) => /^[A-Z]/.test(key));
  const selectsField =
    ('ColumnRef' in node && node.ColumnRef.fields?.length !== 1) ||
    ('A_Indirection' in node && !node.A_Indirection.indirection?.every((step) => 'A_Indices' in step));
  if (kind && (!ALLOWED_NODES.has(kind) || selectsField)) {
    throw new KeyError(`an expression uses syntax that tidbit does not index (${kind})`);
  }

  if ('FuncCall' in node) names.push(nameOf(node.FuncCall.funcname));
  if ('A_Expr' in node) names.push(nameOf(node.A_Expr.name));
  if ('TypeCast' in node) names.push(nameOf(node.TypeCast.typeName?.names));
  for (const child of Object.values(value)) collectNames(child, names);
}

function nameOf(parts: Node[] = []): Name {
  const [name, schema = 'pg_catalog'] = parts.map((part) => ('String' in part ? part.String.sval! : '')).reverse();
  return { schema, name };
}

function nameArray(names: string[]): string {
  return `ARRAY[${names.map(literal).join()}]::name[]`;
}

function isString(value: unknown): value is string {
  return typeof value === 'string';
}
