import type { Lease } from '../agent/agent.js';
import type { Engine, QueryOptions } from '../engine/engine.js';
import type { Cube, CubeQuery, Filter, Hits, SelectQuery } from '../engine/query.js';
import type { IndexedTable } from '../spoof/indexed-table.js';
import type { Plan } from '../spoof/plan.js';
import type { Reason } from '../spoof/reason.js';
import { isUnsteady } from '../spoof/shape.js';
import { Values, type Parameter } from '../spoof/values.js';
import type { Field } from '../wire/backend.js';
import { Declined, type RouteName } from './outcome.js';
import { Arguments, type Request } from './session/arguments.js';
import type { Attempt } from './session/attempt.js';
import type { Description, Meaning } from './session/connection-facts.js';
import type { SessionState } from './session/session-state.js';
import type { Candidate } from './triage.js';

/** A way to answer a statement, ready to run. */
export interface Route {
  name: Exclude<RouteName, 'pass'>;
  /** What it sends, for EXPLAIN. */
  sql: string[];
  /** Known before it runs on the rows route, and afterwards on the aggregate route. */
  hits?: number;
  run(): Promise<void>;
}

/** Prepares a route, or says why there is none. */
export type Strategy = () => Promise<Route | Reason>;

export interface Setting {
  engine: Engine;
  engineOptions: QueryOptions;
  attempt: Attempt;
  state: SessionState;
  candidate: Candidate;
  /** Whether cost decides. */
  economical: boolean;
  leases: ReadonlyMap<IndexedTable, Lease>;
  /** By each table's name as written. */
  meanings: ReadonlyMap<string, Meaning>;
  parameters: readonly Parameter[];
  /** The client's statement as the server describes it. */
  describe: (plan: Plan) => Promise<Description>;
}

/** One execution of a candidate, with its values and the generations that it uses. */
export class Execution {
  readonly values: Values;
  /** Time spent waiting for the engine. */
  engineMs = 0;

  constructor(readonly setting: Setting) {
    this.values = new Values(setting.candidate.shape.literals, setting.parameters);
  }

  /** The statement starts to run after its client has been told that it is bound, declared or copying. */
  get isDeferred(): boolean {
    return this.setting.attempt.call.maxRows === undefined || this.setting.candidate.outline.form !== 'select';
  }

  /** Other statements of the client's may come first, and change its settings. */
  get runsLater(): boolean {
    return this.setting.attempt.call.maxRows === undefined || this.setting.candidate.outline.form === 'cursor';
  }

  lease(table: IndexedTable): Lease {
    return this.setting.leases.get(table) as Lease;
  }

  /** New arguments that start with the client's own. */
  arguments(): Arguments {
    return new Arguments(this.setting.parameters);
  }

  /** A statement made from the client's text. An unsteady one must be parsed each time. */
  request(sql: string, args: Arguments, reusable: boolean): Request {
    const [lease] = this.setting.leases.values();
    return { sql, args, reusable: reusable && !isUnsteady(this.setting.candidate.shape), version: lease.table.stamp };
  }

  /** Has Postgres evaluate the operands that the proxy could not, and returns whether there were any. */
  async askQuestions(): Promise<boolean> {
    const questions = [...this.values.questions];
    if (questions.length === 0) return false;
    const fields: Field[] = [];
    const sql = `SELECT ${questions.map((question) => `(${question})`).join(', ')}`;
    const [row] = await this.setting.attempt.ask(this.request(sql, this.arguments(), true), { fields });
    if (row?.length !== questions.length) throw new Declined('unsupported-value');
    questions.forEach((question, at) => {
      const bytes = row[at];
      this.values.answer(question, bytes && { type: fields[at].type, bytes });
    });
    return true;
  }

  /** Repeats `read` until Postgres has answered all the questions that it raises. */
  async withAnswers<Result>(read: () => Result): Promise<Result> {
    let result = read();
    while (this.values.questions.size > 0 && (await this.askQuestions())) result = read();
    return result;
  }

  estimate(table: IndexedTable, filter: Filter): number {
    const { handle } = this.lease(table);
    return filter.kind === 'all' ? handle.rows : this.setting.engine.estimate(handle, filter);
  }

  select(table: IndexedTable, query: SelectQuery): Promise<Hits | undefined> {
    const { engine, engineOptions } = this.setting;
    return this.timed(() => engine.select(this.lease(table).handle, query, engineOptions));
  }

  cube(table: IndexedTable, query: CubeQuery): Promise<Cube | undefined> {
    const { engine, engineOptions } = this.setting;
    return this.timed(() => engine.cube(this.lease(table).handle, query, engineOptions));
  }

  private async timed<Result>(work: () => Promise<Result>): Promise<Result> {
    const start = performance.now();
    try {
      return await work();
    } finally {
      this.engineMs += performance.now() - start;
    }
  }
}
