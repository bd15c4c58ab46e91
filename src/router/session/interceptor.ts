import type { Command } from '../../spoof/commands.js';
import { REASONS, type Reason } from '../../spoof/reason.js';
import type { Link } from '../../wire/link.js';
import { Frontend } from '../../wire/protocol.js';
import { SqlError } from '../../wire/sql-error.js';
import { explain } from '../commands/explain.js';
import { reportSql } from '../commands/reports.js';
import { Dispatcher, type Resources, type Verdict } from '../dispatcher.js';
import { Declined, Interrupted, passed, type Outcome } from '../outcome.js';
import { triage, type Triage } from '../triage.js';
import { Arguments } from './arguments.js';
import { Attempt } from './attempt.js';
import type { Call } from './call.js';
import type { Policy } from './connection-facts.js';
import { askPolicy } from './probes.js';
import type { SessionState } from './session-state.js';

/** In `require` mode these still pass: the table is not an indexed one, or Postgres has an error of its own to give. */
const NOT_REQUIRED = new Set<Reason>([
  'other-table',
  'invalid-statement',
  'privileges',
  'failed-transaction',
  'rewrite-failed',
]);

/** A SELECT that may read an indexed table. */
export type Suspect = Extract<Triage, { kind: 'candidate' | 'opaque' }>;

/** `answered`: the client has its reply, or will get it. Otherwise its own messages are still to be sent. */
export interface Interception {
  answered: boolean;
  outcome: Outcome;
}

/** Takes one call out of the stream of a connection's messages, and answers it or hands it back. */
export class Interceptor {
  private readonly dispatcher: Dispatcher;
  /** It serves one attempt after another, until it is aborted. */
  private abort?: AbortController;

  constructor(
    private readonly link: Link,
    private readonly state: SessionState,
    private readonly resources: Resources,
  ) {
    this.dispatcher = new Dispatcher(resources, state);
  }

  /** The outcome, if the statement need not be taken out at all. */
  shortcut(suspect: Suspect): Outcome | undefined {
    if (suspect.kind === 'candidate') return this.dispatcher.shortcut(suspect);
    const mode = this.state.facts.policy?.mode;
    return mode === undefined || mode === 'require' ? undefined : passed(suspect.reason);
  }

  /** `isCurrent` says whether the call's statement is still the one that the server has under its name. */
  async run(call: Call, suspect: Suspect, isCurrent: () => boolean): Promise<Interception> {
    return this.intercept(call, isCurrent, async (attempt) => {
      const policy = await this.policy(attempt, suspect);
      const { outcome } = await this.judge(attempt, suspect, policy, false);
      const { reason } = outcome;
      if (reason === undefined) return { answered: true, outcome };
      if (policy?.mode !== 'require' || NOT_REQUIRED.has(reason)) return { answered: false, outcome };
      const hint = 'Set tidbit.mode to auto or force to let such statements pass through.';
      const message = `statement cannot be accelerated: ${reason}`;
      await attempt.refuse(new SqlError('0A000', message, { detail: REASONS[reason], hint }));
      return { answered: true, outcome };
    });
  }

  async explain(
    call: Call,
    { sql }: Extract<Command, { kind: 'explain' }>,
    isCurrent: () => boolean,
  ): Promise<Interception> {
    return this.intercept(call, isCurrent, async (attempt) => {
      const inner = triage(sql, this.resources.catalog, this.state.settings);
      let verdict: Verdict = { outcome: inner.kind === 'plain' ? inner.outcome : passed('not-a-select') };
      if (inner.kind === 'candidate' || inner.kind === 'opaque') {
        verdict = await this.judge(attempt, inner, await this.policy(attempt, inner), true);
      }
      const lines = explain(verdict, inner.kind === 'candidate' ? inner.shape.literals : []);
      const report = reportSql(
        { 'QUERY PLAN': 'text' },
        lines.map((line) => ({ cells: [line] })),
      );
      const outcome = passed('not-a-select');
      // The server gives its own error for the statement, before it comes to the option that it does not know.
      if (verdict.outcome.reason === 'invalid-statement') return { answered: false, outcome };
      await attempt.deliver(
        { sql: report, args: new Arguments(), reusable: false },
        { tag: 'EXPLAIN', repeatable: false },
      );
      return { answered: true, outcome };
    });
  }

  cancel(): void {
    this.abort?.abort();
    this.abort = undefined;
  }

  private async intercept(
    call: Call,
    isCurrent: () => boolean,
    answer: (attempt: Attempt) => Promise<Interception>,
  ): Promise<Interception> {
    const { link, state } = this;
    const { transaction } = state;
    // A Parse that has yet to be answered changes nothing that an attempt relies on. If it fails, the attempt is skipped.
    await link.catchUp(
      ({ request }) => request === Frontend.Parse || request === Frontend.Describe || request === Frontend.Close,
    );
    if (transaction.unreported) await link.catchUp();
    if (link.replies.queue.state !== 'answering' || !isCurrent())
      return { answered: false, outcome: passed('invalid-statement') };
    if (transaction.status === 'failed') return { answered: false, outcome: passed('failed-transaction') };

    const attempt = new Attempt(link, state, call, (this.abort ??= new AbortController()).signal);
    try {
      if (transaction.unreported && transaction.status === 'block') await attempt.synchronise();
      const interception = await answer(attempt).catch((error: unknown) => {
        if (error instanceof Declined) return { answered: false, outcome: passed(error.reason) };
        throw error;
      });
      if (!interception.answered) await attempt.abandon();
      return interception;
    } catch (error) {
      if (error instanceof Interrupted) return { answered: true, outcome: passed('interrupted') };
      throw error;
    }
  }

  private async policy(attempt: Attempt, suspect: Suspect): Promise<Policy | undefined> {
    const { facts, transaction } = this.state;
    if (facts.policy || transaction.status === 'unknown') return facts.policy;
    // Outside a block, a statement ahead of the client's would give it an implicit block that it would not have had.
    const needsBlock = suspect.kind === 'candidate' && suspect.outline.form === 'cursor' && !suspect.outline.held;
    const joinsPipeline = !attempt.call.prepared && transaction.work !== 'none';
    if (transaction.status !== 'block' && (needsBlock || joinsPipeline)) return undefined;
    // A string of several statements may begin with one that must come before any query of its transaction.
    const alone = suspect.kind === 'opaque' && !attempt.call.prepared;
    const idle = transaction.status === 'idle' && this.link.replies.queue.length === 0;
    if (alone && !idle) return undefined;
    transaction.willRun('', this.resources.catalog.agent.epoch);
    return (facts.policy = await askPolicy(attempt, alone));
  }

  private async judge(
    attempt: Attempt,
    suspect: Suspect,
    policy: Policy | undefined,
    dryRun: boolean,
  ): Promise<Verdict> {
    if (suspect.kind === 'opaque') return { outcome: passed(suspect.reason) };
    if (policy === undefined) return { outcome: passed('pipeline') };
    this.state.transaction.willRun('', this.resources.catalog.agent.epoch);
    return this.dispatcher.dispatch(attempt, suspect, policy, dryRun);
  }
}
