import type { Logger } from 'pino';
import type { Lease } from '../agent/agent.js';
import type { Engine } from '../engine/engine.js';
import type { IndexedTable } from '../spoof/indexed-table.js';
import type { Plan } from '../spoof/plan.js';
import type { Reason } from '../spoof/reason.js';
import { toBytes } from '../spoof/text.js';
import type { Activity } from './activity.js';
import type { Catalog } from './catalog.js';
import { COST, hopeless } from './cost.js';
import { Execution, type Route, type Strategy } from './execution.js';
import { obstacle } from './obstacles.js';
import { Declined, Interrupted, passed, type Outcome } from './outcome.js';
import { JoinRouter } from './routes/join-route.js';
import { tableStrategies, type Services } from './routes/table-strategies.js';
import type { Attempt } from './session/attempt.js';
import type { Description, Meaning, Policy } from './session/connection-facts.js';
import { describeCall, parametersOf } from './session/description.js';
import { askMeanings } from './session/probes.js';
import type { SessionState } from './session/session-state.js';
import type { Standby } from './standby.js';
import type { Candidate } from './triage.js';

/** How long a connection leaves a generation alone after the guard has refused it there. */
const REFUSAL_MS = 1000;

/** Until when `auto` leaves a plan alone after its rewritten statement has failed. */
const failures = new WeakMap<Plan, number>();

/** These say more than the `too-many-hits` of the route that is tried next. */
const TELLING = new Set<Reason>(['too-many-groups', 'unsupported-value', 'too-many-changes']);

/** What the connections of one database share. */
export interface Resources extends Services {
  catalog: Catalog;
  engine: Engine;
  standby: Standby;
  activity: Activity;
  onAccelerated: Set<(execution: Execution, plan: Plan, route: Route) => void>;
  logger: Logger;
}

/** The outcome, with what led to it. */
export interface Verdict {
  outcome: Outcome;
  plan?: Plan;
  route?: Route;
}

/** Decides how one connection's candidates are answered, and answers them. */
export class Dispatcher {
  constructor(
    private readonly resources: Resources,
    private readonly state: SessionState,
  ) {}

  /** The outcome, if the statement is sure to pass from what is known already. Such a statement waits for nothing. */
  shortcut({ shape, outline }: Candidate): Outcome | undefined {
    const { catalog, plannerCost } = this.resources;
    const mode = this.state.facts.policy?.mode;
    if (mode === undefined || mode === 'require') return undefined;
    if (mode === 'off' || outline.refusal) return passed(outline.refusal ?? 'mode-off');
    if (mode === 'force') return undefined;

    const leases: (Lease | undefined)[] = [];
    try {
      for (const name of outline.tables) {
        const meaning = catalog.mayBeIndexed(name) ? this.state.facts.meaning(name.written, this.isUseful, true) : null;
        if (meaning === undefined) return undefined;
        leases.push(meaning && this.isUseful(meaning) ? catalog.agent.lease(meaning.oid) : undefined);
      }
      if (!leases.some((lease) => lease)) return undefined;
      const tables = leases.map((lease) => lease && catalog.tableOf(lease.table));
      const plan = catalog.analyser.plan(shape, tables);
      if (typeof plan === 'string') return passed(plan);
      const lease = leases[tables.indexOf(plan.scans[0].table)] as Lease;
      const reason = plan.kind === 'table' ? hopeless(plan, lease.table, lease.handle.rows) : undefined;
      const cheap = (plannerCost.known(plan) ?? Infinity) < COST.attempt;
      return reason || cheap ? passed(reason ?? 'native-index', plan.class) : undefined;
    } finally {
      for (const lease of leases) lease?.release();
    }
  }

  /** Answers the call unless the outcome is a pass. With `dryRun`, it stops short of running the route. */
  async dispatch(attempt: Attempt, candidate: Candidate, policy: Policy, dryRun = false): Promise<Verdict> {
    const leases = new Map<IndexedTable, Lease>();
    const verdict: Verdict = { outcome: passed('mode-off') };
    try {
      const reason = obstacle(candidate, attempt.call, policy, this.state);
      if (reason) return { outcome: passed(reason) };
      verdict.outcome = await this.tryRoutes(attempt, candidate, policy, leases, verdict, dryRun);
    } catch (error) {
      if (error instanceof Interrupted) throw error;
      await attempt.checkCancelled();
      verdict.outcome = passed(this.reasonFor(error, leases), verdict.plan?.class);
      verdict.route = undefined;
      if (verdict.plan && verdict.outcome.reason === 'rewrite-failed')
        failures.set(verdict.plan, performance.now() + REFUSAL_MS);
    } finally {
      for (const lease of leases.values()) lease.release();
    }
    return verdict;
  }

  private async tryRoutes(
    attempt: Attempt,
    candidate: Candidate,
    policy: Policy,
    leases: Map<IndexedTable, Lease>,
    verdict: Verdict,
    dryRun: boolean,
  ): Promise<Outcome> {
    const { catalog, engine } = this.resources;
    const { state } = this;
    // EXPLAIN shows counts without running the guard, so it must not go by remembered privileges.
    if (dryRun) state.facts.touchNames();
    const meanings = await this.meaningsOf(attempt, candidate);
    const plan = catalog.analyser.plan(candidate.shape, await this.leaseTables(attempt, meanings, policy, leases));
    if (typeof plan === 'string') return passed(plan);
    verdict.plan = plan;
    if (policy.mode === 'auto' && (failures.get(plan) ?? 0) > performance.now())
      return passed('rewrite-failed', plan.class);

    const economical = policy.mode === 'auto';
    const { table: facts, handle } = leases.get(plan.scans[0].table) as Lease;
    const futile = economical && plan.kind === 'table' ? hopeless(plan, facts, handle.rows) : undefined;
    if (futile) return passed(futile, plan.class);

    const describe = (): Promise<Description> => describeCall(attempt, state, candidate, dryRun ? undefined : plan);
    const parameters = await parametersOf(attempt.call, candidate, dryRun, describe);
    const execution = new Execution({
      engine,
      attempt,
      state,
      candidate,
      economical,
      engineOptions: { signal: attempt.signal, alone: this.resources.activity.isQuiet },
      leases,
      meanings,
      parameters,
      describe,
    });
    if (candidate.outline.cursor !== undefined && !dryRun) state.disguises.delete(toBytes(candidate.outline.cursor));
    const strategies: Strategy[] =
      plan.kind === 'table'
        ? await tableStrategies(execution, plan, this.resources)
        : [() => new JoinRouter(execution, plan, this.resources).route()];

    const reasons: Reason[] = [];
    for (const strategy of strategies) {
      try {
        const route = await strategy();
        if (typeof route === 'string') {
          reasons.push(route);
          continue;
        }
        if (!dryRun) await route.run();
        if (!dryRun) for (const observe of this.resources.onAccelerated) observe(execution, plan, route);
        verdict.route = route;
        return { route: route.name, class: plan.class, hits: route.hits, engineMs: execution.engineMs };
      } catch (error) {
        const goOn = error instanceof Declined && (error.sqlState === undefined || error.sqlState === 'TB006');
        if (!goOn) throw error;
        reasons.push(error.reason);
      }
    }
    const telling = reasons.at(-1) === 'too-many-hits' ? reasons.find((reason) => TELLING.has(reason)) : undefined;
    return passed(telling ?? reasons.at(-1) ?? 'unsupported-value', plan.class);
  }

  private readonly isUseful = ({ oid, readable }: Meaning): boolean =>
    readable && this.resources.catalog.isIndexed(oid);

  private async meaningsOf(attempt: Attempt, { outline }: Candidate): Promise<Map<string, Meaning>> {
    const { facts } = this.state;
    const names = outline.tables.map(({ written }) => written);
    let meanings = names.map((name) => facts.meaning(name, this.isUseful));
    if (meanings.includes(undefined)) {
      meanings = await askMeanings(attempt, names);
      names.forEach((name, at) => facts.learn(name, meanings[at] as Meaning));
    }
    return new Map(names.map((name, at) => [name, meanings[at] as Meaning]));
  }

  /** Leases a generation for each name that has one, and declines if none has. */
  private async leaseTables(
    attempt: Attempt,
    meanings: ReadonlyMap<string, Meaning>,
    { isolation }: Policy,
    leases: Map<IndexedTable, Lease>,
  ): Promise<(IndexedTable | undefined)[]> {
    const { catalog, standby } = this.resources;
    const { agent } = catalog;
    const { settings, transaction, facts } = this.state;
    const oldSnapshot = isolation === 'repeatable read';
    const byOid = new Map<number, IndexedTable>();
    let reason: Reason = 'other-table';

    for (const { oid, readable } of meanings.values()) {
      if (!catalog.isIndexed(oid) || byOid.has(oid)) continue;
      reason = !readable ? 'privileges' : agent.table(oid) ? 'stale' : 'not-ready';
      if (!readable) continue;
      const lease = settings.isStandby
        ? await standby.lease(attempt, oid, oldSnapshot)
        : agent.lease(oid, oldSnapshot ? transaction.epoch : undefined);
      if (lease === undefined) continue;
      const table = catalog.tableOf(lease.table);
      leases.set(table, lease);
      const { refusal } = facts;
      if (refusal?.generation === lease.id && refusal.until > performance.now()) reason = refusal.reason;
      else byOid.set(oid, table);
    }
    if (byOid.size === 0) throw new Declined(reason);
    return [...meanings.values()].map(({ oid }) => byOid.get(oid));
  }

  private reasonFor(error: unknown, leases: ReadonlyMap<IndexedTable, Lease>): Reason {
    const { catalog, logger } = this.resources;
    const { facts } = this.state;
    if (!(error instanceof Declined)) {
      logger.error({ err: error }, 'could not accelerate a statement, so it passed through');
      return 'engine-failed';
    }
    const { reason, sqlState } = error;
    if (sqlState === undefined) return reason;
    // Something is not as this connection believed.
    facts.touchNames();
    if (reason === 'serializable') facts.touchPolicy();
    if (reason === 'rewrite-failed') logger.debug({ sqlState }, 'a rewritten statement failed');
    if (reason === 'stale' || reason === 'too-many-changes') {
      catalog.agent.nudge();
      const [lease] = leases.values();
      if (leases.size === 1) facts.refusal = { generation: lease.id, reason, until: performance.now() + REFUSAL_MS };
    }
    return reason;
  }
}
