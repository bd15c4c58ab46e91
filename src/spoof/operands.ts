/** Recognises the expressions without columns that a column can be compared with. */
import type { A_Const, Node, TypeName } from 'libpg-query';
import { arrayOf, Oid } from '../types/oid.js';
import type { Operand } from './predicate.js';
import type { Context } from './relation.js';
import { builtInName, findAll } from './syntax.js';

const TYPE_OIDS = new Map<string, number>(Object.entries(Oid));

export function operandOf(node: Node | undefined, context: Context): Operand | undefined {
  if (node === undefined) return undefined;
  const plain = plainOperand(node, context);
  if (plain) return plain;
  // COLLATE on either side changes the comparison itself.
  if (findAll('ColumnRef', node).length > 0 || findAll('CollateClause', node).length > 0) return undefined;
  if (context.functions.of(node) === 'unknown') return undefined;
  const untyped = 'A_Const' in node && node.A_Const.sval !== undefined;
  const castsToUnknown = findAll('TypeCast', node).some(
    ({ typeName }) => !TYPE_OIDS.has(builtInName(typeName?.names) ?? ''),
  );
  return { kind: 'expression', untyped, castsToUnknown, sql: context.source.templateOf(node) };
}

function plainOperand(node: Node | undefined, context: Context): Operand | undefined {
  if (node === undefined) return undefined;
  if ('A_Const' in node) return constantOperand(node.A_Const, context);
  if ('ParamRef' in node) {
    const { number = 0 } = node.ParamRef;
    return { kind: 'parameter', number, sql: [`$${number}`] };
  }
  if (!('TypeCast' in node)) return undefined;
  const { arg, typeName, location = -1 } = node.TypeCast;
  const type = typeOid(typeName);
  const operand = plainOperand(arg, context);
  if (type === undefined || operand === undefined) return undefined;
  const name = `pg_catalog.${builtInName(typeName?.names)}${typeName?.arrayBounds ? '[]' : ''}`;
  return { kind: 'cast', operand, type, prefix: location < 0, sql: ['CAST(', ...operand.sql, ` AS ${name})`] };
}

function constantOperand(constant: A_Const, { source }: Context): Operand | undefined {
  if (constant.isnull) return { kind: 'keyword', value: null, sql: ['NULL'] };
  if (constant.boolval) {
    const value = constant.boolval.boolval ?? false;
    return { kind: 'keyword', value, sql: [String(value)] };
  }
  // The grammar supplies the 1 of FETCH FIRST ROW ONLY.
  if (constant.location === -1 && constant.ival) {
    return { kind: 'expression', untyped: false, sql: [String(constant.ival.ival ?? 0)] };
  }
  const literal = source.literalAt(constant.location);
  if (literal === undefined || source.shape.literals[literal.number].kind === 'comment') return undefined;
  return { kind: 'literal', ...literal, sql: literal.negative ? ['-', literal.number] : [literal.number] };
}

/** A built-in type or an array of one, if it has no modifier, which would round or truncate. */
function typeOid(typeName: TypeName | undefined): number | undefined {
  if (typeName === undefined || typeName.typmods || typeName.setof) return undefined;
  const oid = TYPE_OIDS.get(builtInName(typeName.names) ?? '');
  return oid !== undefined && typeName.arrayBounds ? arrayOf(oid) : oid;
}
