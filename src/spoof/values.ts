import type { Datum } from '../types/column-type.js';
import { decodeArray, parseArrayText } from '../types/array.js';
import { numberLiteral, parseText } from '../types/literal.js';
import { elementOf, FIRST_USER_OID, Oid } from '../types/oid.js';
import type { Operand } from './predicate.js';
import { stringValue, type Literal } from './shape.js';
import { render, type Template } from './template.js';
import { toBytes } from './text.js';

export interface Parameter {
  type: number;
  binary: boolean;
  value: Buffer | null;
}

/** The type that an untyped string takes. */
export interface Expected {
  oid: number;
  sql: string;
  name?: string;
  collation?: object;
}

/** `null` is SQL's NULL, and `undefined` a value that is not known yet. */
export type Value = Datum | null | undefined;

export const BOOL: Expected = { oid: Oid.bool, sql: 'pg_catalog.bool' };
export const INT8: Expected = { oid: Oid.int8, sql: 'pg_catalog.int8' };
export const TEXT: Expected = { oid: Oid.text, sql: 'pg_catalog.text' };

/** Reading a longer array would hold up other connections. */
const MAX_ARRAY_BYTES = 256 * 1024;

const INTEGER_WIDTHS = new Map<number, number>([
  [Oid.int2, 2],
  [Oid.int4, 4],
  [Oid.int8, 8],
]);

/** Casting among the members of a family changes no value, unless it fails. */
const FAMILIES: readonly (readonly number[])[] = [
  [Oid.int2, Oid.int4, Oid.int8, Oid.numeric],
  [Oid.text, Oid.varchar],
];

/**
 * The operands of one execution. Plain ones are read here. For any other, the SQL that gives it is noted in
 * `questions`, so that Postgres can evaluate it under the connection's own settings, and the caller can ask again.
 */
export class Values {
  readonly questions = new Set<string>();
  /** The answers that another snapshot could give differently, by their question. */
  readonly perishable = new Map<string, Datum | null>();
  readonly answers = new Map<string, Datum | null>();

  constructor(
    readonly literals: readonly Literal[],
    readonly parameters: readonly Parameter[],
  ) {}

  answer(question: string, value: Datum | null): void {
    this.questions.delete(question);
    this.answers.set(question, value);
  }

  scalar(operand: Operand, expected: Expected): Value {
    if (this.mayRecollate(operand, expected)) return undefined;
    const value = this.read(operand, expected);
    if (value !== undefined) return value;
    if (this.isUntyped(operand)) return this.cast(operand, expected.sql);
    const answer = this.ask(operand.sql);
    if (answer !== undefined && operand.kind === 'expression' && operand.readsTables) {
      this.perishable.set(render(operand.sql, this), answer);
    }
    return answer;
  }

  cast(operand: Operand, type: string): Value {
    return this.ask(['CAST(', ...operand.sql, ` AS ${toBytes(type)})`]);
  }

  /** The items of an IN list, which Postgres first casts to the type that they have in common with the column. */
  list(operands: readonly Operand[], expected: Expected): (Datum | null)[] | undefined {
    if (operands.some((operand) => this.mayRecollate(operand, expected))) return undefined;
    const items = operands.map((operand) => this.read(operand, expected));
    if (items.every((item) => item === null || (item && sameFamily(item.type, expected.oid)))) {
      return items as (Datum | null)[];
    }
    const others = operands.flatMap(({ sql }) => [', ', ...sql]);
    return itemsOf(this.ask([`ARRAY[NULL::${toBytes(expected.sql)}`, ...others, ']']))?.slice(1);
  }

  /** The elements of an array; `null` if the array itself is NULL. */
  array(operand: Operand, element: Expected): (Datum | null)[] | null | undefined {
    if (
      this.mayRecollate(operand, element) ||
      this.parametersIn(operand).some(({ value }) => (value?.length ?? 0) > MAX_ARRAY_BYTES)
    )
      return undefined;
    const items = this.readArray(operand, element.oid);
    if (items !== undefined) return items;
    return itemsOf(this.isUntyped(operand) ? this.cast(operand, `${element.sql}[]`) : this.ask(operand.sql));
  }

  /** A LIMIT or OFFSET; `undefined` also if Postgres would refuse it or round it. */
  count(operand: Operand | undefined): number | null | undefined {
    const value = operand ? this.scalar(operand, INT8) : null;
    if (!value) return value;
    const width = INTEGER_WIDTHS.get(value.type);
    if (width !== value.bytes.length) return undefined;
    const count = width === 8 ? Number(value.bytes.readBigInt64BE()) : value.bytes.readIntBE(0, width);
    return count >= 0 ? count : undefined;
  }

  private ask(sql: Template): Value {
    const question = render(sql, this);
    const answer = this.answers.get(question);
    if (answer === undefined) this.questions.add(question);
    return answer;
  }

  /** A domain can have a collation of its own, which then decides how the column compares. */
  private mayRecollate(operand: Operand, { collation }: Expected): boolean {
    if (collation === undefined || operand.kind === 'literal') return false;
    if (operand.kind === 'expression' && operand.castsToUnknown) return true;
    return this.parametersIn(operand).some(({ type }) => type >= FIRST_USER_OID);
  }

  private parametersIn({ sql }: Operand): Parameter[] {
    const numbers = sql.flatMap((part) => (typeof part === 'string' ? (part.match(/(?<=\$)\d+/g) ?? []) : []));
    return numbers.flatMap((number) => this.parameters.at(Number(number) - 1) ?? []);
  }

  private isUntyped(operand: Operand): boolean {
    if (operand.kind === 'literal') return this.literals[operand.number].kind === 'string';
    return operand.kind === 'expression' && operand.untyped;
  }

  private read(operand: Operand, expected: Pick<Expected, 'oid' | 'name'>): Value {
    switch (operand.kind) {
      case 'keyword':
        return operand.value === null ? null : { type: Oid.bool, bytes: Buffer.of(Number(operand.value)) };
      case 'literal': {
        const literal = this.literals[operand.number];
        if (literal.kind === 'string') return fromText(expected.oid, stringValue(literal), expected);
        return numberLiteral(operand.negative ? `-${literal.text}` : literal.text);
      }
      case 'parameter': {
        const { type, binary, value } = this.parameters[operand.number - 1];
        if (value === null) return null;
        // Postgres takes a domain off, and any other type could be one.
        if (type >= FIRST_USER_OID && type !== expected.oid) return undefined;
        return binary ? { type, bytes: value } : fromText(type, value.toString('latin1'), expected);
      }
      case 'cast': {
        const value = this.read(operand.operand, { oid: operand.type });
        return value && widen(value, operand.type);
      }
      case 'expression':
        return undefined;
    }
  }

  private readArray(operand: Operand, element: number): (Datum | null)[] | null | undefined {
    if (operand.kind === 'literal' && this.isUntyped(operand)) {
      return itemsFromText(element, stringValue(this.literals[operand.number]));
    }
    if (operand.kind === 'keyword' && operand.value === null) return null;
    if (operand.kind === 'parameter') {
      const { type, binary, value } = this.parameters[operand.number - 1];
      if (value === null) return null;
      const declared = elementOf(type);
      if (declared === undefined) return undefined;
      return binary ? itemsOf({ type, bytes: value }) : itemsFromText(declared, value.toString('latin1'));
    }
    const target = operand.kind === 'cast' ? elementOf(operand.type) : undefined;
    if (operand.kind !== 'cast' || target === undefined) return undefined;
    const items = this.readArray(operand.operand, target);
    return items && !items.every((item) => item === null || widen(item, target)) ? undefined : items;
  }
}

function sameFamily(a: number, b: number): boolean {
  return a === b || FAMILIES.some((family) => family.includes(a) && family.includes(b));
}

/** The value after a cast that cannot fail. An integer keeps its width, which no comparison can tell. */
function widen(value: Datum, type: number): Datum | undefined {
  if (value.type === type) return value;
  if ((INTEGER_WIDTHS.get(value.type) ?? Infinity) <= (INTEGER_WIDTHS.get(type) ?? 0)) return value;
  return FAMILIES[1].includes(value.type) && FAMILIES[1].includes(type) ? { type, bytes: value.bytes } : undefined;
}

function fromText(type: number, text: string, expected?: Pick<Expected, 'oid' | 'name'>): Datum | undefined {
  // Postgres sees every operand again in the rewritten statement, and refuses a label that does not exist.
  const isLabel = expected?.name === 'anyenum' && type === expected.oid;
  const bytes = isLabel ? Buffer.from(text, 'latin1') : parseText(type, text);
  return bytes && { type, bytes };
}

function itemsFromText(element: number, text: string): Datum[] | undefined {
  // Whether NULL in an array is a word depends on array_nulls.
  const items = parseArrayText(text)?.map((item) => (item === null ? undefined : fromText(element, item)));
  return items?.every((item) => item !== undefined) ? items : undefined;
}

function itemsOf(array: Value): (Datum | null)[] | null | undefined {
  if (array && array.bytes.length > 4 * MAX_ARRAY_BYTES) return undefined;
  const decoded = array && decodeArray(array.bytes);
  return decoded && decoded.items.map((bytes) => bytes && { type: decoded.element, bytes });
}
