/** The rows for which a call on a column of terms is true or false, given its operand's value. */
import type { Bound, Filter } from '../engine/query.js';
import type { Datum, ValueSettings } from '../types/column-type.js';
import { elementOf, Oid } from '../types/oid.js';
import { elementTerm, NULL_TERM } from '../types/term-types.js';
import { decodeTsQuery, type TsQuery } from '../types/tsquery.js';
import { ALL, among, and, isNull, NONE, not, or, range } from './filters.js';
import type { Column } from './indexed-table.js';
import type { BoundFilter, TermCall } from './predicate.js';
import type { Expected, Values } from './values.js';

const TSQUERY: Expected = { oid: Oid.tsquery, sql: 'pg_catalog.tsquery' };
const NOTHING: BoundFilter = { filter: NONE, exact: true };

/** `undefined` if the operand's value is not known, or not understood. */
export function termRows(
  column: Column,
  { test, operand }: TermCall,
  truth: boolean,
  values: Values,
  settings: ValueSettings,
): BoundFilter | undefined {
  const { number, facts, type } = column;
  const present = not(isNull(number));
  const exactly = (holds: Filter): BoundFilter => ({ filter: and([present, truth ? holds : not(holds)]), exact: true });

  if (test === 'matches') {
    const value = values.scalar(operand, TSQUERY);
    if (value === null) return NOTHING;
    const query = value?.type === Oid.tsquery ? decodeTsQuery(value.bytes) : undefined;
    if (!query) return query === null ? exactly(NONE) : undefined;
    return { filter: and([present, matching(number, query, truth)]), exact: isPlain(query) };
  }

  const element = { oid: elementOf(facts.oid) ?? 0, sql: facts.sql.replace('._', '.'), collation: facts.collation };
  const items = test === 'has' ? [values.scalar(operand, element)] : values.array(operand, element);
  if (items === null) return NOTHING;
  const termOf = (item: Datum | null | undefined): string | null | undefined => {
    const position = item && type.element?.locate(item, settings);
    if (!position) return position;
    const { low, high, exact } = position;
    return exact && low.key === high.key && low.inclusive && high.inclusive ? elementTerm(low.key) : undefined;
  };
  const terms = items?.map(termOf);
  if (!terms?.every((term) => term !== undefined)) return undefined;
  const known = terms.filter((term) => term !== null);

  switch (test) {
    case 'contains':
      return exactly(known.length < terms.length ? NONE : and(known.map((term) => among(number, [term]))));
    case 'overlaps':
      return exactly(among(number, known));
    case 'within':
      return exactly(not(anyTermBut(number, known)));
    case 'has':
      // A NULL on either side makes the answer unknown, unless there is a match or the array is empty.
      return exactly(
        truth ? among(number, known) : known.length > 0 ? among(number, [...known, NULL_TERM]) : anyTermBut(number, []),
      );
  }
}

function anyTermBut(column: number, terms: readonly string[]): Filter {
  const bounds = [...new Set(terms)].sort().map((key): Bound => ({ key, inclusive: false }));
  const lows = [{ key: NULL_TERM, inclusive: true }, ...bounds];
  return or(lows.map((low, at) => range(column, low, bounds.at(at))));
}

/** Whether the set of lexemes alone decides the query. */
function isPlain(query: TsQuery): boolean {
  if (query.kind === 'lexeme') return !query.weighted;
  return query.kind === 'not' ? isPlain(query.operand) : query.kind !== 'phrase' && query.operands.every(isPlain);
}

/** At least the rows where the query is `truth`. Positions and weights are left to Postgres's recheck. */
function matching(column: number, query: TsQuery, truth: boolean, inPhrase = false): Filter {
  switch (query.kind) {
    case 'lexeme': {
      const { text, prefix, weighted } = query;
      const rows = prefix ? range(column, { key: text, inclusive: true }, afterPrefix(text)) : among(column, [text]);
      return truth ? rows : weighted ? ALL : not(rows);
    }
    case 'not':
      // Within a phrase, a lexeme need only be absent from one position.
      return inPhrase ? ALL : matching(column, query.operand, !truth);
    case 'phrase':
      return truth ? and(query.operands.map((operand) => matching(column, operand, true, true))) : ALL;
    default: {
      const parts = query.operands.map((operand) => matching(column, operand, truth, inPhrase));
      return (query.kind === 'and') === truth ? and(parts) : or(parts);
    }
  }
}

function afterPrefix(prefix: string): Bound | undefined {
  const stem = prefix.replace(/\xff+$/, '');
  if (stem === '') return undefined;
  return { key: stem.slice(0, -1) + String.fromCharCode(stem.charCodeAt(stem.length - 1) + 1), inclusive: false };
}
