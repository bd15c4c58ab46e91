/** The rows route for a SELECT of one table: the statement as written, restricted to the hits and the dirty ctids. */
import type { Hits } from '../../engine/query.js';
import type { TablePlan } from '../../spoof/plan.js';
import { render } from '../../spoof/template.js';
import { Oid } from '../../types/oid.js';
import type { Execution, Route } from '../execution.js';
import { Arguments } from '../session/arguments.js';
import { checkGuards, ctidAmong, dirty, unseen, veil } from './guard.js';

/** With `needed`, the hits are only the first rows, and that many of them must turn out unchanged. */
export function rowsRoute(execution: Execution, plan: TablePlan, hits: Hits, needed?: number): Route {
  const { attempt, candidate, parameters } = execution.setting;
  const { form, repeatable } = candidate.outline;
  const { literals } = candidate.shape;
  const [scan] = plan.scans;
  const deferred = execution.isDeferred;

  const args = new Arguments(parameters, form === 'copy');
  const variables = form === 'select' ? args.variables(plan.variables, literals) : undefined;
  const [found, changed] = [args.ctids(hits.ctids), dirty(execution, scan, args, deferred)];
  const ctids =
    needed === undefined || hits.complete
      ? `pg_catalog.array_cat(${found}, ${changed})`
      : `tidbit.top(${found}, ${changed}, ${args.text(Oid.int4, String(needed))})`;
  const fillings = { restriction: `${ctidAmong(scan, unseen(ctids))} AND `, open: '', close: veil(scan), groups: '' };
  const sql = render(plan.rows ?? [], { literals, variables, fill: ({ hole }) => fillings[hole] });

  // A generic plan would lose the pruning of partitions at planning time.
  const request = execution.request(sql, args, !deferred && scan.table.description.partitions === 0);
  const check = deferred ? checkGuards(execution, [scan]) : undefined;
  return {
    name: 'rows',
    sql: [sql],
    hits: hits.ctids.length,
    run: () => attempt.deliver(request, { check, repeatable }),
  };
}
