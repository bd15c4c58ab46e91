import { setImmediate as nextTurn } from 'node:timers/promises';
import type pg from 'pg';
import type { Logger } from 'pino';
import type { Agent } from '../agent/agent.js';
import type { TableFacts } from '../agent/catalog.js';
import { Session, sqlState } from '../agent/session.js';
import type { Engine } from '../engine/engine.js';
import type { Execution, Route } from '../router/execution.js';
import type { Router } from '../router/router.js';
import type { Plan } from '../spoof/plan.js';
import { checkSample } from './check-sample.js';
import { sampleOf, type Sample } from './sample.js';
import { labelOf } from './table-snapshot.js';

const MAX_WAITING = 32;
/** Writing a sample takes the client's time, in proportion to the statement's text and parameters. */
const MAX_STATEMENT_BYTES = 64 * 1024;
/** The `detail` of an index that has been disabled. */
export const ALARM = "disabled: a sampled answer differed from Postgres's; REINDEX builds it afresh";

export interface SpotCheckerOptions {
  fraction: number;
  agent: Agent;
  router: Router;
  engine: Engine;
  connection: pg.ClientConfig;
  logger: Logger;
}

/** The sampler: checks a fraction of the accelerated statements against Postgres, one at a time, in the background. */
export class SpotChecker {
  readonly counts = { same: 0, different: 0, unsupported: 0, dropped: 0, inconclusive: 0 };
  private readonly waiting: Sample[] = [];
  private working?: Promise<void>;
  private session?: Session;
  private closed = false;

  constructor(private readonly options: SpotCheckerOptions) {
    if (options.fraction > 0) options.router.onAccelerated.add(this.observe);
  }

  async close(): Promise<void> {
    this.closed = true;
    this.options.router.onAccelerated.delete(this.observe);
    this.session?.close();
    await this.working;
    this.session?.close();
  }

  /** It must not throw, since the client already has its answer. */
  private readonly observe = (execution: Execution, plan: Plan, route: Route): void => {
    if (Math.random() >= this.options.fraction) return;
    if (this.waiting.length >= MAX_WAITING) return void this.counts.dropped++;
    try {
      const { candidate, parameters } = execution.setting;
      const bytes = parameters.reduce((sum, { value }) => sum + (value?.length ?? 0), candidate.shape.sql.length);
      const scan = plan.scans[Math.floor(Math.random() * plan.scans.length)];
      const sample = bytes <= MAX_STATEMENT_BYTES && sampleOf(execution, plan, scan, route);
      if (!sample) return void this.counts.unsupported++;
      this.waiting.push(sample);
      this.working ??= this.work();
    } catch {
      this.counts.unsupported++;
    }
  };

  private async work(): Promise<void> {
    await nextTurn();
    for (let sample; !this.closed && (sample = this.waiting.shift());) {
      try {
        const outcome = await this.check(sample);
        this.counts[outcome]++;
      } catch (error) {
        // The message may quote a value.
        this.options.logger.debug({ sqlState: sqlState(error) }, 'a sample could not be checked');
        this.counts.inconclusive++;
      }
      await this.session?.reset();
    }
    this.working = undefined;
  }

  private async check(sample: Sample): Promise<'same' | 'different' | 'inconclusive'> {
    const { agent, engine, connection, logger } = this.options;
    const { oid, schema, name } = sample.table;
    if (!this.session?.usable) {
      this.session?.close();
      this.session = await Session.connect({ ...structuredClone(connection), application_name: 'tidbit sampler' });
    }
    // The newest generation inherits any fault, and a waiting sample then keeps no old one in memory.
    const lease = agent.lease(oid);
    try {
      if (!lease || this.closed || layoutOf(lease.table) !== layoutOf(sample.table)) return 'inconclusive';
      const differing = await checkSample(sample, { session: this.session, engine, lease });
      if (differing === undefined) return 'same';
      agent.disable(oid, ALARM);
      logger.error({ table: `${schema}.${name}`, differing }, 'index disabled: it differs from its table');
      return 'different';
    } finally {
      lease?.release();
    }
  }
}

/** A sample's column numbers and keys hold for as long as this is the same. */
function layoutOf({ stamp, columns }: TableFacts): string {
  return JSON.stringify([stamp, columns.map(labelOf)]);
}
