/** Chooses among the routes for a SELECT of one table. */
import type { TablePlan } from '../../spoof/plan.js';
import { leavesOf, type BoundFilter } from '../../spoof/predicate.js';
import type { Reason } from '../../spoof/reason.js';
import { COST, directCost, hitMicros, type DirectCost, type Workload } from '../cost.js';
import type { Execution, Route, Strategy } from '../execution.js';
import { aggregateRoute } from './aggregate-route.js';
import type { Dictionary } from './dictionary.js';
import { firstRows } from './first-rows.js';
import type { PlannerCost } from './planner-cost.js';
import { rowsRoute } from './rows-route.js';
import { filterOf } from './scan-filter.js';

/** Bounds on the memory and the event loop's time that one statement may take. */
export const MAX_HITS = { economical: 500_000, forced: 10_000_000 };
const MAX_GROUPS = { economical: 200_000, forced: 2_000_000 };

/** Spare rows after a page's last, in case some of the page's own have changed. */
const margin = (rows: number): number => 16 + Math.ceil(rows / 8);

export interface Services {
  dictionary: Dictionary;
  plannerCost: PlannerCost;
}

/** The ways to try, best first. */
export async function tableStrategies(execution: Execution, plan: TablePlan, services: Services): Promise<Strategy[]> {
  const bound = await filterOf(execution, services.dictionary, plan.scans[0]);
  const choice = new Choice(execution, plan, bound, services);
  const strategies: Strategy[] = [];
  if (plan.aggregate && bound.exact) strategies.push(() => choice.aggregate());
  if (plan.page && plan.class === 'boolean' && bound.exact && !execution.isDeferred)
    strategies.push(() => choice.page());
  if (plan.rows && (bound.exact || bound.filter.kind !== 'all')) strategies.push(() => choice.rows());
  return strategies;
}

class Choice {
  private estimated?: Workload;

  constructor(
    private readonly execution: Execution,
    private readonly plan: TablePlan,
    private readonly bound: BoundFilter,
    private readonly services: Services,
  ) {}

  async aggregate(): Promise<Route | Reason> {
    const { execution, plan, bound, services } = this;
    let maxGroups = MAX_GROUPS.forced;
    if (execution.setting.economical) {
      const direct = this.summaryCost();
      if (direct.micros < COST.attempt) return direct.reason;
      maxGroups = Math.min(Math.ceil(direct.micros / 2 / COST.group), MAX_GROUPS.economical);
    }
    return aggregateRoute(execution, plan, bound.filter, maxGroups, services.dictionary);
  }

  async page(): Promise<Route | Reason> {
    const { execution, plan, bound } = this;
    const { order = [], tiesMatter = true } = plan.page ?? {};
    const needed = await this.rowsNeeded();
    if (needed === Infinity || (order.length === 0 && tiesMatter)) return 'too-many-hits';
    const count = needed + margin(needed);
    // In no order, all the hits give the rows that a sequential scan would.
    if (order.length === 0 && this.workload.matches < 10 * count) return 'too-many-hits';

    const { maxHits, reason } = await this.allowance(needed);
    const wanted = { filter: bound.filter, order, tiesMatter, count, maxHits };
    const hits = count <= maxHits ? await firstRows(execution, plan.scans[0].table, wanted) : undefined;
    return hits ? rowsRoute(execution, plan, hits, needed) : reason;
  }

  async rows(): Promise<Route | Reason> {
    const { execution, plan, bound } = this;
    const { economical } = execution.setting;
    const { maxHits, reason } = await this.allowance(economical ? await this.rowsNeeded() : Infinity);
    if (maxHits < 0 || (economical && this.workload.matches > 1.5 * maxHits)) return reason;
    const hits = await execution.select(plan.scans[0].table, { filter: bound.filter, maxHits });
    return hits ? rowsRoute(execution, plan, hits) : reason;
  }

  private get workload(): Workload {
    const { execution, bound } = this;
    const { table } = this.plan.scans[0];
    const { table: facts, handle } = execution.lease(table);
    const estimate: Workload['estimate'] = (filter) => execution.estimate(table, filter);
    return (this.estimated ??= {
      facts,
      rows: handle.rows,
      filter: bound.filter,
      matches: estimate(bound.filter),
      estimate,
    });
  }

  /** LIMIT plus OFFSET. */
  private async rowsNeeded(): Promise<number> {
    const { execution } = this;
    const { page } = this.plan;
    if (page === undefined) return Infinity;
    const [limit, offset] = await execution.withAnswers(() =>
      [page.limit, page.offset].map((n) => execution.values.count(n)),
    );
    return typeof limit === 'number' && offset !== undefined ? limit + (offset ?? 0) : Infinity;
  }

  /** How many ctids can be fetched before passing through would be as fast. */
  private async allowance(needed: number): Promise<{ maxHits: number; reason: Reason }> {
    const { execution, plan, services } = this;
    const { economical, candidate } = execution.setting;
    if (!economical) return { maxHits: MAX_HITS.forced, reason: 'too-many-hits' };

    let direct = directCost(plan, this.workload, plan.class === 'boolean' ? needed : Infinity);
    const opaque =
      plan.class === 'simple' ||
      (needed === Infinity && leavesOf(plan.scans[0].predicate).some(({ kind }) => kind === 'terms'));
    if (opaque && direct.micros > COST.attempt && candidate.outline.form !== 'copy') {
      // Only the planner knows what the other conditions, and indexes of other kinds, can do.
      const micros = await services.plannerCost.micros(execution, plan, candidate.shape.sql);
      if (micros < direct.micros / 2) direct = { micros, reason: needed < Infinity ? 'small-limit' : 'native-index' };
    }
    const maxHits = Math.floor((direct.micros - COST.attempt) / hitMicros(this.workload.facts));
    return { maxHits: Math.min(maxHits, MAX_HITS.economical), reason: direct.reason };
  }

  private summaryCost(): DirectCost {
    const { aggregates = [], dimensions = [] } = this.plan.aggregate ?? {};
    const cost = directCost({ summarises: true }, this.workload);
    if (dimensions.length > 0 || aggregates.some(({ name }) => name !== 'min' && name !== 'max')) return cost;
    // Postgres finds a least or greatest value as the first row of a page.
    const micros = aggregates.reduce((sum, { column }) => {
      const page = { order: [], tiesMatter: false, sorted: true, firstSortColumn: column?.name };
      return sum + directCost({ summarises: false, page }, this.workload, 1).micros;
    }, 0);
    return micros < cost.micros ? { micros, reason: 'native-index' } : cost;
  }
}
