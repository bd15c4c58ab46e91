import { describePredicate } from '../../spoof/predicate.js';
import { REASONS } from '../../spoof/reason.js';
import type { Literal } from '../../spoof/shape.js';
import { fromBytes } from '../../spoof/text.js';
import type { Verdict } from '../dispatcher.js';

const MAX_SQL_CHARACTERS = 10_000;

/** The lines of `EXPLAIN (TIDBIT)`. */
export function explain({ outcome, plan, route }: Verdict, literals: readonly Literal[]): string[] {
  const lines = [`Class: ${outcome.class ?? 'none'}`];
  for (const { table, alias, predicate } of plan?.scans ?? []) {
    const calls = describePredicate(
      predicate,
      table.columns.map(({ label }) => label),
      { literals },
    );
    lines.push(plan?.kind === 'join' ? `Index calls on ${alias}: ${calls}` : `Index calls: ${calls}`);
  }
  lines.push(`Route: ${outcome.route}`);
  if (outcome.reason) lines.push(`Reason: ${outcome.reason}`, `  ${REASONS[outcome.reason]}`);
  if (outcome.hits !== undefined) lines.push(`Hits: ${outcome.hits}`);
  (route?.sql ?? []).forEach((sql, at) => {
    const text = fromBytes(sql).trim();
    const shown = text.length > MAX_SQL_CHARACTERS ? `${text.slice(0, MAX_SQL_CHARACTERS)} ...` : text;
    lines.push(`${at === 0 ? 'Rewritten SQL' : 'Then'}: ${shown}`);
  });
  return lines;
}
