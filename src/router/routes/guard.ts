/** The SQL that ties a rewritten statement to a generation. Every name in it is qualified. */
import type { Lease } from '../../agent/agent.js';
import type { Scan } from '../../spoof/plan.js';
import { constant, identifier } from '../../spoof/text.js';
import { Oid } from '../../types/oid.js';
import type { Execution } from '../execution.js';
import type { Arguments, Request } from '../session/arguments.js';

/** Each dirty row is fetched by itself, and on the aggregate route it is also sent to the proxy. */
const MARKS = { least: 2000, most: 50_000, shareOfRows: 0.02 };

function markLimit({ handle }: Lease, economical: boolean): number {
  const share = Math.max(Math.round(handle.rows * MARKS.shareOfRows), MARKS.least);
  return economical ? Math.min(share, MARKS.most) : MARKS.most;
}

/**
 * The ctids at which the table may differ from the generation. If they cannot be told, the strict form raises an
 * error. The lenient form gives every ctid instead, which is slow and right: it is for statements that cannot be
 * taken back once they run, and `checkGuards` goes just before it to make that case all but impossible.
 * `doubts` are conditions under which the hits are out of date as well.
 */
export function dirty(
  execution: Execution,
  scan: Scan,
  args: Arguments,
  lenient = false,
  doubts: readonly string[] = [],
): string {
  const lease = execution.lease(scan.table);
  const limit = markLimit(lease, execution.setting.economical) * (lenient ? 100 : 1);
  const [generation, most] = [args.text(Oid.uuid, lease.id), args.text(Oid.int4, String(limit))];
  const outdated = [...doubts, ...perishedOperands(execution, args)].join(' OR ');
  if (lenient) {
    // A cursor runs when it is fetched from, by when the search path and the role may have changed.
    const relation = `${constant(scan.name)}::pg_catalog.regclass`;
    const reader = constant(execution.setting.meanings.get(scan.name)?.role);
    const call = `tidbit.dirty(${relation}, ${generation}, ${most}, true, ${reader})`;
    return `COALESCE(${outdated ? `CASE WHEN NOT (${outdated}) THEN ${call} END` : call}, tidbit.every_ctid(${relation}))`;
  }
  // The name is looked up as the statement runs, so a plan cached for another table of that name cannot slip by.
  const call = `tidbit.dirty(pg_catalog.to_regclass(${constant(scan.name)}), ${generation}, ${most})`;
  // `tidbit.top` raises its error when it is asked for one hit out of none.
  return outdated ? `tidbit.top('{}', ${call}, (${outdated})::pg_catalog.int4)` : call;
}

/** For each operand that may change, a test that its value is no longer the one that the hits were found for. */
function perishedOperands({ values, runsLater }: Execution, args: Arguments): string[] {
  return [...(runsLater ? values.answers : values.perishable)].map(([sql, value]) => {
    const known = value ? args.binary(value.type, value.bytes) : 'NULL';
    return `(${sql})::pg_catalog.text IS DISTINCT FROM ${known}::pg_catalog.text`;
  });
}

export function checkGuards(execution: Execution, scans: readonly Scan[]): Request {
  const args = execution.arguments();
  const checks = scans.map((scan) => `${dirty(execution, scan, args)} IS NULL`);
  return { sql: `SELECT ${checks.join(', ')}`, args, reusable: true };
}

/** The planner takes this for as many rows as a constant array has. */
export function ctidAmong({ alias }: Scan, ctids: string): string {
  return `${identifier(alias)}.ctid OPERATOR(pg_catalog.=) ANY (${ctids})`;
}

/** Hides an array from the planner, which then takes it for ten rows and always chooses the Tid Scan. */
export function unseen(ctids: string): string {
  return `(SELECT ${ctids})::pg_catalog.tid[]`;
}

/**
 * What goes after each of the original conjuncts, so that the planner cannot prefer one of the table's own indexes and test
 * each row against the whole array. On a partitioned table the condition must stay visible, to prune partitions.
 */
export function veil({ table }: Scan): string {
  return table.description.partitions > 0 ? '' : ' IS TRUE';
}
