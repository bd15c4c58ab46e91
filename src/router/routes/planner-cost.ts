import type { Plan } from '../../spoof/plan.js';
import { COST } from '../cost.js';
import type { Execution } from '../execution.js';

/** How long one answer of the planner stands for a shape, whatever the values. */
const LIFETIME_MS = 5000;

/** What Postgres's planner expects a statement to cost, for those in which Tidbit understands only a part. */
export class PlannerCost {
  private readonly costs = new WeakMap<Plan, { micros: number; until: number }>();

  known(plan: Plan): number | undefined {
    const cost = this.costs.get(plan);
    return cost && cost.until > performance.now() ? cost.micros : undefined;
  }

  async micros(execution: Execution, plan: Plan, sql: string): Promise<number> {
    const known = this.known(plan);
    if (known !== undefined) return known;
    const request = { sql: `EXPLAIN ${sql}`, args: execution.arguments(), reusable: false };
    const [[line]] = await execution.setting.attempt.ask(request);
    const total = /\(cost=[\d.]+\.\.([\d.]+) rows=\d+ width=\d+\)$/.exec(line?.toString('latin1') ?? '')?.[1];
    const micros = Number(total ?? 0) * COST.plannerUnit;
    this.costs.set(plan, { micros, until: performance.now() + LIFETIME_MS });
    return micros;
  }
}
