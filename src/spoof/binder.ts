import type { Bound, Filter } from '../engine/query.js';
import type { Datum, Position, ValueSettings } from '../types/column-type.js';
import { ALL, among, and, isNull, NONE, not, or, range } from './filters.js';
import type { Column, IndexedTable } from './indexed-table.js';
import type { BoundFilter, Comparison, DictionaryCall, Operand, Predicate } from './predicate.js';
import { termRows } from './term-filters.js';
import { BOOL, TEXT, type Values } from './values.js';

/** The rows for which a dictionary call is true, and those for which it is false. */
export interface Verdicts {
  whenTrue: Filter;
  whenFalse: Filter;
}

const NEGATED: Record<Comparison, Comparison> = { '=': '<>', '<>': '=', '<': '>=', '<=': '>', '>': '<=', '>=': '<' };

/**
 * Gives a predicate the values of one execution. SQL's three truth values become the engine's two by asking either
 * for the rows where a condition is true or for those where it is false; the unknown rows are in neither.
 */
export class Binder {
  readonly verdicts = new Map<DictionaryCall, Verdicts>();
  /** How often a superset had to stand in for an exact set. */
  private guesses = 0;

  constructor(
    private readonly table: IndexedTable,
    private readonly values: Values,
    private readonly settings: ValueSettings,
  ) {}

  bind(predicate: Predicate): BoundFilter {
    this.guesses = 0;
    const filter = this.rows(predicate, true);
    return { filter, exact: this.guesses === 0 };
  }

  /** The rows whose column equals one of the values. */
  bindKeys(column: Column, items: readonly (Datum | null)[]): Filter {
    return this.membership(column, items, true);
  }

  private rows(predicate: Predicate, truth: boolean): Filter {
    switch (predicate.kind) {
      case 'and':
      case 'or':
        return ((predicate.kind === 'and') === truth ? and : or)(predicate.parts.map((part) => this.rows(part, truth)));
      case 'not':
        return this.rows(predicate.part, !truth);
      case 'is': {
        const { part, value } = predicate;
        const holds = (): Filter =>
          value === null ? or([this.rows(part, true), this.rows(part, false)]) : this.rows(part, value);
        return truth === (value !== null) ? holds() : this.complement(holds);
      }
      case 'null':
        return truth ? isNull(predicate.column) : not(isNull(predicate.column));
      case 'constant': {
        const value = this.values.scalar(predicate.operand, BOOL);
        if (value === undefined || (value !== null && value.type !== BOOL.oid)) return this.guess();
        return value !== null && (value.bytes[0] !== 0) === truth ? ALL : NONE;
      }
      case 'absent': {
        const value = this.values.scalar(predicate.operand, TEXT);
        return value === undefined ? this.guess() : (value === null) === truth ? ALL : NONE;
      }
      case 'dictionary': {
        const verdicts = this.verdicts.get(predicate);
        return verdicts ? (truth ? verdicts.whenTrue : verdicts.whenFalse) : this.guess();
      }
      case 'terms': {
        const bound = termRows(this.table.columns[predicate.column], predicate, truth, this.values, this.settings);
        if (!bound?.exact) this.guesses++;
        return bound?.filter ?? ALL;
      }
      default:
        return this.comparison(predicate, truth);
    }
  }

  private comparison(call: Predicate & { kind: 'compare' | 'between' | 'in' | 'any' }, truth: boolean): Filter {
    const column = this.table.columns[call.column];
    const compare = (operator: Comparison, operand: Operand): Filter =>
      this.compare(column, truth ? operator : NEGATED[operator], operand);

    switch (call.kind) {
      case 'compare':
        return compare(call.operator, call.operand);
      case 'between': {
        const [low, high] = [compare('>=', call.low), compare('<=', call.high)];
        if (!truth) return or([low, high]);
        return low.kind === 'range' && high.kind === 'range'
          ? range(call.column, low.low, high.high)
          : and([low, high]);
      }
      case 'in':
        if (call.operands.length === 1) return compare('=', call.operands[0]);
        return this.membership(column, this.values.list(call.operands, column.facts), truth);
      case 'any':
        return this.membership(column, this.values.array(call.array, column.facts), truth);
    }
  }

  private compare(column: Column, operator: Comparison, operand: Operand): Filter {
    let value = this.values.scalar(operand, column.facts);
    if (value && column.type.castsFrom?.includes(value.type)) value = this.values.cast(operand, column.facts.sql);
    if (value === null) return NONE;
    const position = value && column.type.locate(value, this.settings);
    if (position === undefined) return this.guess();

    const { number } = column;
    const { low, high, exact } = position;
    if (!exact) this.guesses++;
    if (operator === '=') return range(number, low, high);
    if (operator === '<>') return not(or([isNull(number), exact ? range(number, low, high) : NONE]));
    if (operator === '<' && exact) return range(number, undefined, beyond(low));
    if (operator === '>' && exact) return range(number, beyond(high), undefined);
    return operator.startsWith('<') ? range(number, undefined, high) : range(number, low, undefined);
  }

  private membership(column: Column, items: readonly (Datum | null)[] | null | undefined, truth: boolean): Filter {
    if (items === undefined) return this.guess();
    if (items === null) return NONE;
    // Even NULL is surely not in an empty array. But nothing is surely not in a list that holds a NULL.
    if (!truth && items.length === 0) return ALL;
    if (!truth && items.includes(null)) return NONE;

    const positions = items.filter((item) => item !== null).map((item) => column.type.locate(item, this.settings));
    if (!positions.every((position) => position !== undefined)) return this.guess();
    if (!positions.every(({ exact }) => exact)) {
      if (!truth) return this.guess();
      this.guesses++;
    }
    const { number } = column;
    const keys = positions.filter(isOneKey).map(({ low }) => low.key);
    const ranges = positions.filter((position) => !isOneKey(position)).map(({ low, high }) => range(number, low, high));
    const members = or([among(number, keys), ...ranges]);
    return truth ? members : not(or([isNull(number), members]));
  }

  /** The complement of a superset would lose rows. */
  private complement(rows: () => Filter): Filter {
    const before = this.guesses;
    const filter = rows();
    return this.guesses === before ? not(filter) : ALL;
  }

  private guess(): Filter {
    this.guesses++;
    return ALL;
  }
}

/** The bound of the keys on the other side of this one. */
function beyond({ key, inclusive }: Bound): Bound {
  return { key, inclusive: !inclusive };
}

function isOneKey({ low, high }: Position): boolean {
  return low.key === high.key && low.inclusive && high.inclusive;
}
