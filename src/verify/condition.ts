/**
 * Writes index calls as SQL again, from built-in operators and the values that the client's statement had. None of the
 * client's text is in it, so the proxy's role can run it, and it means the same each time.
 */
import { literal } from '../agent/session.js';
import type { Column, IndexedTable } from '../spoof/indexed-table.js';
import type { Operand, Predicate } from '../spoof/predicate.js';
import { BOOL, TEXT, type Value, type Values } from '../spoof/values.js';
import { columnTypeOf } from '../types/column-types.js';
import { Oid } from '../types/oid.js';
import { columnAlias } from './table-snapshot.js';

const TYPE_NAMES = new Map<number, string>(Object.entries(Oid).map(([name, oid]) => [oid, name]));
const FORMATS = { timeZone: 'UTC', dateStyle: 'ISO, MDY' };

class Unwritable extends Error {}

/** An extension's operators are not on the proxy's search path. */
export function hasBuiltInOperators({ facts }: Column): boolean {
  return TYPE_NAMES.has(facts.oid) || facts.name === 'anyenum';
}

/** `undefined` if the predicate would need the client's text, as LIKE does, or a value that cannot be written. */
export function conditionOf(predicate: Predicate, table: IndexedTable, values: Values): string | undefined {
  const write = (call: Predicate): string => {
    switch (call.kind) {
      case 'and':
      case 'or':
        return `(${call.parts.map(write).join(` ${call.kind} `) || call.kind === 'and'})`;
      case 'not':
        return `(NOT ${write(call.part)})`;
      case 'is':
        return `(${write(call.part)} IS ${call.value ?? 'UNKNOWN'})`;
      case 'null':
        return `(${columnAlias(call.column)} IS NULL)`;
      case 'constant':
        return `(${constantOf(values.scalar(call.operand, BOOL))}::bool)`;
      case 'absent':
        return String(known(values.scalar(call.operand, TEXT)) === null);
      case 'dictionary':
      case 'terms':
        throw new Unwritable();
      default:
        return `(${comparison(call, table.columns[call.column], values)})`;
    }
  };
  try {
    return write(predicate);
  } catch (error) {
    if (error instanceof Unwritable) return undefined;
    throw error;
  }
}

function comparison(
  call: Predicate & { kind: 'compare' | 'between' | 'in' | 'any' },
  column: Column,
  values: Values,
): string {
  if (!hasBuiltInOperators(column)) throw new Unwritable();
  const name = columnAlias(column.number);
  const scalar = (operand: Operand): string => {
    const value = values.scalar(operand, column.facts);
    // The client's connection made this cast, under settings that it may not have reported yet.
    const wasCast = value && column.type.castsFrom?.includes(value.type);
    return constantOf(wasCast ? values.cast(operand, column.facts.sql) : value, column);
  };
  if (call.kind === 'compare') return `${name} ${call.operator} ${scalar(call.operand)}`;
  if (call.kind === 'between') return `${name} BETWEEN ${scalar(call.low)} AND ${scalar(call.high)}`;
  if (call.kind === 'in' && call.operands.length === 1) return `${name} = ${scalar(call.operands[0])}`;

  const items = known(
    call.kind === 'in' ? values.list(call.operands, column.facts) : values.array(call.array, column.facts),
  );
  if (items?.length === 0) return 'false';
  if (items === null || items.every((item) => item === null)) return 'NULL::bool';
  return `${name} = ANY (ARRAY[${items.map((item) => constantOf(item, column)).join()}])`;
}

function constantOf(value: Value, column?: Column): string {
  const datum = known(value);
  if (datum === null) return 'NULL';
  const { type: oid, bytes } = datum;
  if (oid === column?.facts.oid && column.facts.name === 'anyenum') return `${quote(bytes)}::${column.facts.sql}`;
  if (oid === Oid.float4) return `'${bytes.readFloatBE()}'::float4`;
  if (oid === Oid.float8) return `'${bytes.readDoubleBE()}'::float8`;

  const name = known(TYPE_NAMES.get(oid));
  if (oid === Oid.text || oid === Oid.varchar || oid === Oid.bpchar) return `${quote(bytes)}::${name}`;
  const type = known(columnTypeOf({ oid, name, sql: name, modifier: -1 }));
  return `${literal(known(type.format(type.toKey(bytes), FORMATS)))}::${name}`;
}

function quote(bytes: Buffer): string {
  const text = bytes.toString();
  if (!bytes.equals(Buffer.from(text))) throw new Unwritable();
  return literal(text);
}

function known<T>(value: T | undefined): T {
  if (value === undefined) throw new Unwritable();
  return value;
}
