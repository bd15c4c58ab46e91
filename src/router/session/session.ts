import type { Logger } from 'pino';
import type { Connection, ConnectionHandler } from '../../wire/connection.js';
import { decodeParse, FrontendWriter } from '../../wire/frontend.js';
import { Link } from '../../wire/link.js';
import { MessageReader } from '../../wire/message-reader.js';
import { Frontend, Target } from '../../wire/protocol.js';
import type { Expectation } from '../../wire/reply-queue.js';
import { SqlError } from '../../wire/sql-error.js';
import type { Activity } from '../activity.js';
import { CommandRunner } from '../commands/command-runner.js';
import type { Report } from '../commands/reports.js';
import type { Resources } from '../dispatcher.js';
import { passed, type Outcome } from '../outcome.js';
import { triage, type Triage } from '../triage.js';
import { extendedCall, simpleCall, type Call } from './call.js';
import { disguised, type Disguise } from './disguise.js';
import { Interceptor, type Interception } from './interceptor.js';
import type { Prepared } from './prepared-statements.js';
import { SessionState } from './session-state.js';

export interface SessionOptions {
  /** Unset for a database without an agent, where everything passes. */
  resources?: Resources;
  reports: ReadonlyMap<string, Report>;
  activity: Activity;
  logger: Logger;
  maxMessageBytes: number;
  onClose(): void;
}

/** Requests whose replies are simply relayed. */
const PLAIN: Expectation[] = [];
for (const request of Object.values(Frontend)) PLAIN[request] = { request };

const UNKNOWN_STATEMENT = passed('no-indexed-table');
const COMMAND = passed('not-a-select');
const FETCHED_CURSOR = /^\s*fetch\b[^;"]*?(?:"((?:[^"]|"")+)"|([\w$\x80-\xff]+))[\s;]*$/i;

/**
 * One client's connection. While `relaying`, its messages go to the server as they came, many to a write, and are only
 * noted. While `intercepting`, one of them is being answered another way, and the rest wait their turn.
 */
export class Session implements ConnectionHandler {
  readonly state: SessionState;
  private readonly link: Link;
  private readonly interceptor?: Interceptor;
  private readonly commands?: CommandRunner;
  private phase: 'relaying' | 'intercepting' = 'relaying';
  private draining = false;
  /** Where the messages start that have been noted and not yet written. */
  private unsent = 0;
  /** The next message was intercepted and handed back, with this outcome. */
  private handedBack?: { outcome: Outcome; started: number };
  /** The last portal that was bound as the client asked, until it is executed. */
  private bound?: { portal: string; sql: string; outcome: Outcome; started: number };

  constructor(
    { client, server, user, status }: Connection,
    private readonly options: SessionOptions,
  ) {
    const { resources, reports, maxMessageBytes } = options;
    const state = (this.state = new SessionState(user, status));
    const link: Link = (this.link = new Link(client, server, maxMessageBytes, {
      onInput: () => this.pump(),
      onReply: (buffer, start, end, relayed) =>
        state.received(buffer, start, end, relayed, link.replies.queue.length === 0),
      afterReplies: () => this.progress(),
      onClose: (error) => {
        if (error) options.logger.warn({ err: error, user }, 'connection closed on an error');
        this.interceptor?.cancel();
        this.commands?.transactionEnded();
        options.onClose();
      },
    }));
    this.interceptor = resources && new Interceptor(link, state, resources);
    this.commands = resources && new CommandRunner(link, state, resources.catalog, reports);
  }

  start(): void {
    this.link.start();
  }

  cancel(): void {
    this.interceptor?.cancel();
    this.commands?.cancel();
  }

  drain(): void {
    this.draining = true;
    this.progress();
  }

  private progress(): void {
    const { link, state } = this;
    if (link.replies.queue.length > 0 || state.transaction.status !== 'idle') return;
    this.commands?.transactionEnded();
    const idle = this.phase === 'relaying' && link.inbox.length === 0 && state.transaction.work === 'none';
    if (this.draining && idle)
      link.close(new SqlError('57P01', 'terminating connection because the proxy is shutting down'));
  }

  private pump(): void {
    const { link } = this;
    const { inbox } = link;
    if (this.phase !== 'relaying' || link.closed) return;
    try {
      do {
        this.unsent = inbox.position;
        for (let size; this.phase === 'relaying' && (size = inbox.sizeAt(inbox.position)) > 0 && this.note(size);) {
          inbox.position += size;
        }
        this.flush();
      } while (this.phase === 'relaying' && inbox.refill());
      if (this.phase === 'relaying' && link.inputEnded) link.endOutput();
    } catch (error) {
      this.flush();
      this.intercept(() => this.reject(error));
    }
  }

  private flush(): void {
    const { buffer, position } = this.link.inbox;
    if (position > this.unsent) {
      this.link.toServer(position - this.unsent === buffer.length ? buffer : buffer.subarray(this.unsent, position));
    }
    this.unsent = position;
  }

  /** Notes the next message, and returns whether it goes to the server as it is. */
  private note(size: number): boolean {
    const { link, state } = this;
    const { buffer, position } = link.inbox;
    const { queue } = link.replies;
    const type = buffer[position];
    const reader = new MessageReader(buffer, position, position + size);

    switch (type) {
      case Frontend.Query:
        return this.noteQuery(reader.string(), size);
      case Frontend.Parse:
        return this.noteParse(reader, size);
      case Frontend.Bind:
        return this.noteBind(reader.string(), state.statements.get(reader.string()));
      case Frontend.Execute:
        state.sequence++;
        queue.expect(this.executing(reader.string()));
        return true;
      case Frontend.Describe: {
        const disguise =
          state.disguises.size > 0 && reader.byte() === Target.Portal && state.disguises.get(reader.string());
        queue.expect(disguise ? this.wearing(type, disguise) : PLAIN[type]);
        return true;
      }
      case Frontend.Close:
        (reader.byte() === Target.Statement ? state.statements : state.disguises).delete(reader.string());
        queue.expect(PLAIN[type]);
        return true;
      case Frontend.Sync:
      case Frontend.FunctionCall:
        return this.noteSync(type, size);
      case Frontend.CopyDone:
      case Frontend.CopyFail:
        queue.endCopy();
        return true;
      default:
        return true;
    }
  }

  private noteQuery(sql: string, size: number): boolean {
    const { state, commands } = this;
    const handedBack = this.takeHandedBack();
    const statement = handedBack ? undefined : this.triage(sql);
    const outcome = handedBack?.outcome ?? this.outcomeOf(statement as Triage);
    if (outcome === undefined && this.divert(simpleCall(sql, size), statement as Triage)) return false;

    this.sending(sql);
    this.endPipeline();
    state.statements.delete('');
    if (statement?.kind === 'script' && commands) {
      this.settleScript(statement);
      return this.interceptMessage(size, () => commands.runScript(sql, statement.statements));
    }
    const disguise = this.cursorDisguise(sql);
    const expectation = this.timed(Frontend.Query, sql, this.settle(outcome as Outcome), handedBack?.started);
    this.link.replies.queue.expect(
      disguise ? { ...expectation, ...this.wearing(Frontend.Query, disguise) } : expectation,
    );
    return true;
  }

  private noteParse(reader: MessageReader, size: number): boolean {
    const { link, state, options } = this;
    const { name, sql, types } = decodeParse(reader);
    const statement = this.triage(sql);
    const catalog = options.resources?.catalog;
    state.transaction.willRun(sql, catalog?.agent.epoch ?? 0);
    link.replies.queue.expect(state.statements.add(name, sql, types, statement, catalog?.version ?? 0, state.sequence));

    const standIn = statement.kind === 'script' ? this.commands?.preparable(soleCommand(statement)) : undefined;
    if (standIn === undefined) return true;
    this.flush();
    link.toServer(new FrontendWriter().parse({ name, sql: standIn, types }).take());
    this.unsent += size;
    return true;
  }

  private noteBind(portal: string, prepared: Prepared | undefined): boolean {
    const { link, state } = this;
    const handedBack = this.takeHandedBack();
    const statement = prepared && this.retriage(prepared);
    const outcome = handedBack?.outcome ?? (statement ? this.outcomeOf(statement) : UNKNOWN_STATEMENT);
    if (state.disguises.size > 0) state.disguises.delete(portal);
    if (outcome === undefined && prepared && statement) {
      const call = extendedCall(link.inbox, prepared, link.inputEnded);
      if (call && !this.divert(call, statement)) this.bindCommand(call, statement);
      return false;
    }

    const sql = prepared?.sql ?? '';
    this.sending(sql);
    state.transaction.addWork(isDetached(statement, portal) ? 'reads' : 'effects');
    const disguise = this.cursorDisguise(sql);
    if (disguise) state.disguises.set(portal, disguise);
    this.bound = { portal, sql, outcome: this.settle(outcome as Outcome), started: handedBack?.started ?? 0 };
    link.replies.queue.expect(PLAIN[Frontend.Bind]);
    return true;
  }

  private bindCommand(call: Call, statement: Triage): void {
    const { link, state, commands } = this;
    this.intercept(async () => {
      const standIn = await commands?.standIn(soleCommand(statement));
      if (standIn === undefined || statement.kind !== 'script') {
        this.handedBack = { outcome: COMMAND, started: 0 };
        return;
      }
      link.inbox.position += link.inbox.sizeAt(link.inbox.position);
      this.settleScript(statement);
      if (standIn.tag !== 'SHOW') state.transaction.addWork('effects');
      else state.transaction.addWork(call.portal === '' ? 'reads' : 'effects');
      commands?.bind(standIn, call);
    });
  }

  private noteSync(type: number, size: number): boolean {
    const { link, commands } = this;
    this.endPipeline();
    if (type === Frontend.Sync && commands?.pending) {
      return this.interceptMessage(size, () => commands.finish(type, new FrontendWriter().sync().take()));
    }
    link.replies.queue.expect(PLAIN[type]);
    return true;
  }

  private executing(portal: string): Expectation {
    const { bound, state } = this;
    this.bound = undefined;
    const disguise = state.disguises.size > 0 && state.disguises.get(portal);
    if (disguise) return this.wearing(Frontend.Execute, disguise);
    return bound?.portal === portal
      ? this.timed(Frontend.Execute, bound.sql, bound.outcome, bound.started)
      : PLAIN[Frontend.Execute];
  }

  /** Starts to answer a SELECT or an EXPLAIN (TIDBIT), and returns whether the statement is one. */
  private divert(call: Call, statement: Triage): boolean {
    const { interceptor, link, state } = this;
    const { prepared } = call;
    const command = soleCommand(statement);
    const isCurrent = (): boolean => prepared === undefined || state.statements.get(prepared.name) === prepared;
    let answer: () => Promise<Interception>;
    if (!interceptor) return false;
    if (statement.kind === 'candidate' || statement.kind === 'opaque')
      answer = () => interceptor.run(call, statement, isCurrent);
    else if (command?.kind === 'explain') answer = () => interceptor.explain(call, command, isCurrent);
    else return false;

    this.intercept(async () => {
      const started = performance.now();
      const { answered, outcome } = await answer();
      if (!answered) {
        this.handedBack = { outcome, started };
        return;
      }
      link.inbox.position += call.size;
      this.sending(call.sql, false);
      if (!prepared) state.statements.delete('');
      state.sequence++;
      if (call.sync) this.endPipeline();
      else state.transaction.addWork(isDetached(statement, call.portal) ? 'reads' : 'effects');
      if (command) return;
      const milliseconds = performance.now() - started;
      this.options.activity.record({ sql: call.sql, user: state.user, outcome: this.settle(outcome), milliseconds });
    });
    return true;
  }

  private interceptMessage(size: number, work: () => Promise<void>): false {
    this.intercept(() => {
      this.link.inbox.position += size;
      return work();
    });
    return false;
  }

  private intercept(work: () => Promise<void>): void {
    this.flush();
    this.phase = 'intercepting';
    this.link.setConsuming(false);
    const resume = (): void => {
      this.phase = 'relaying';
      this.link.setConsuming(true);
      this.pump();
      this.progress();
    };
    Promise.resolve()
      .then(work)
      .then(resume, (error: unknown) => this.link.close(new SqlError('XX000', 'internal error in the proxy'), error));
  }

  /** Ends the connection over a message that cannot be read, once the ones before it have been answered. */
  private async reject(error: unknown): Promise<void> {
    if (!(error instanceof SqlError)) throw error;
    await this.link.catchUp();
    this.link.close(error, error);
  }

  private triage(sql: string): Triage {
    return triage(sql, this.options.resources?.catalog, this.state.settings);
  }

  private retriage(prepared: Prepared): Triage {
    const version = this.options.resources?.catalog.version ?? 0;
    if (prepared.version !== version) Object.assign(prepared, { triage: this.triage(prepared.sql), version });
    return prepared.triage;
  }

  /** The outcome of a statement that can go to the server at once. */
  private outcomeOf(statement: Triage): Outcome | undefined {
    if (statement.kind === 'plain') return statement.outcome;
    return statement.kind === 'script' ? undefined : this.interceptor?.shortcut(statement);
  }

  private takeHandedBack(): Session['handedBack'] {
    const { handedBack } = this;
    this.handedBack = undefined;
    return handedBack;
  }

  private sending(sql: string, mayTakeSnapshot = true): void {
    const { resources } = this.options;
    if (resources === undefined) return;
    this.state.sending(sql);
    if (mayTakeSnapshot) this.state.transaction.willRun(sql, resources.catalog.agent.epoch);
  }

  private endPipeline(): void {
    this.state.sequence++;
    this.state.transaction.work = 'none';
  }

  private settle(outcome: Outcome): Outcome {
    this.options.activity.count(outcome);
    return (this.state.last = outcome);
  }

  /** Looking at `tidbit.last` must not change it. */
  private settleScript({ statements }: Extract<Triage, { kind: 'script' }>): void {
    if (!statements.some(({ command }) => command?.kind === 'show')) this.settle(COMMAND);
  }

  private timed(request: number, sql: string, outcome: Outcome, since = 0): Expectation {
    const { activity } = this.options;
    if (activity.observers.size === 0) return PLAIN[request];
    const started = since || performance.now();
    const { user } = this.state;
    return { request, onEnd: () => activity.record({ sql, user, outcome, milliseconds: performance.now() - started }) };
  }

  private wearing(request: number, disguise: Disguise): Expectation {
    const onMessage = this.link.replies.translating((message) => disguised(message, disguise));
    return { request, onMessage, streamsRows: !disguise.hideRow };
  }

  /** The disguise of the cursor that the statement fetches from. A new cursor of that name must not inherit it. */
  private cursorDisguise(sql: string): Disguise | undefined {
    const { disguises } = this.state;
    if (disguises.size === 0) return undefined;
    if (/^\s*(?:close|declare)\b/i.test(sql)) {
      for (const name of disguises.keys())
        if (name && sql.toLowerCase().includes(name.toLowerCase())) disguises.delete(name);
    }
    const [, quoted, bare] = FETCHED_CURSOR.exec(sql) ?? [];
    const name = quoted?.replaceAll('""', '"') ?? bare?.toLowerCase();
    return name === undefined ? undefined : disguises.get(name);
  }
}

function soleCommand(statement: Triage): Extract<Triage, { kind: 'script' }>['statements'][number]['command'] {
  return statement.kind === 'script' && statement.statements.length === 1 ? statement.statements[0].command : undefined;
}

/** Whether losing the implicit transaction after this statement would lose nothing. A named portal would be lost. */
function isDetached(statement: Triage | undefined, portal: string): boolean {
  return statement?.kind === 'candidate' && statement.outline.detached && portal === '';
}
