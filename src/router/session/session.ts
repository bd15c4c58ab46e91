import type { Logger } from 'pino';
import type { Connection, ConnectionHandler } from '../../wire/connection.js';
import { decodeParse, FrontendWriter, type Parse } from '../../wire/frontend.js';
import { Link } from '../../wire/link.js';
import { MessageReader } from '../../wire/message-reader.js';
import { Frontend, Target } from '../../wire/protocol.js';
import type { Ending, Expectation } from '../../wire/reply-queue.js';
import { SqlError } from '../../wire/sql-error.js';
import type { Activity } from '../activity.js';
import { CommandRunner } from '../commands/command-runner.js';
import type { Report } from '../commands/reports.js';
import type { Resources } from '../dispatcher.js';
import { passed, type Outcome } from '../outcome.js';
import { soleCommand, triage, type Triage } from '../triage.js';
import { extendedCall, simpleCall, type Call } from './call.js';
import { disguised, type Disguise } from './disguise.js';
import { Interceptor, type Interception } from './interceptor.js';
import { MacroExpander, type Macros } from './macros.js';
import { MessagePump } from './message-pump.js';
import type { Prepared } from './prepared-statements.js';
import { SessionState } from './session-state.js';

export interface SessionOptions {
  /** Unset for a database without an agent, where everything passes. */
  resources?: Resources;
  macros?: Macros;
  reports: ReadonlyMap<string, Report>;
  activity: Activity;
  logger: Logger;
  maxMessageBytes: number;
  sessionPooler?: boolean;
  onClose(): void;
}

/** A statement that goes to the server as the client wrote it. */
interface Passing {
  sql: string;
  outcome: Outcome;
  /** Set if the proxy has spent time on it already. */
  started?: number;
  onSuccess?: () => void;
}

/** Requests whose replies are simply relayed. */
const PLAIN: Expectation[] = [];
for (const request of Object.values(Frontend)) PLAIN[request] = { request };

const UNKNOWN_STATEMENT = passed('no-indexed-table');
const COMMAND = passed('not-a-select');

/** One client's connection. It notes each of the client's messages, and decides which go to the server as they are. */
export class Session implements ConnectionHandler {
  readonly state: SessionState;
  private readonly link: Link;
  private readonly pump: MessagePump;
  private readonly interceptor?: Interceptor;
  private readonly commands?: CommandRunner;
  private readonly expander?: MacroExpander;
  private draining = false;
  /** The next message was intercepted and handed back. */
  private handedBack?: Pick<Passing, 'outcome' | 'started'>;
  /** The last portal that was bound as the client asked, until it is executed. */
  private bound?: { portal: string; passing: Passing };

  constructor(
    { client, server, user, processId, status }: Connection,
    private readonly options: SessionOptions,
  ) {
    const { resources, macros, reports, maxMessageBytes } = options;
    const state = (this.state = new SessionState(user, options.sessionPooler ? undefined : processId, status));
    const link: Link = (this.link = new Link(client, server, maxMessageBytes, {
      onInput: () => {
        options.activity.heardFrom(this);
        this.pump.run();
      },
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
    this.pump = new MessagePump(
      link,
      (size) => this.note(size),
      () => this.progress(),
    );
    this.interceptor = resources && new Interceptor(link, state, resources);
    this.commands = resources && new CommandRunner(link, state, resources.catalog, reports);
    this.expander = macros && new MacroExpander(link, state, macros);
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
    if (
      this.draining &&
      this.pump.phase === 'relaying' &&
      link.inbox.length === 0 &&
      state.transaction.work === 'none'
    ) {
      link.close(new SqlError('57P01', 'terminating connection because the proxy is shutting down'));
    }
  }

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
        return this.noteParse(decodeParse(reader), size);
      case Frontend.Bind:
        return this.noteBind(reader.string(), state.statements.get(reader.string()));
      case Frontend.Execute: {
        const [portal, bound] = [reader.string(), this.bound];
        this.bound = undefined;
        state.sequence++;
        queue.expect(
          this.expectation(type, bound?.portal === portal ? bound.passing : undefined, state.disguises.get(portal)),
        );
        return true;
      }
      case Frontend.Describe: {
        const isPortal = state.disguises.size > 0 && reader.byte() === Target.Portal;
        queue.expect(this.expectation(type, undefined, isPortal ? state.disguises.get(reader.string()) : undefined));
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
        // The server has ignored any Sync since that Execute, so the copy is not committed yet.
        if (!queue.every(({ request }) => request !== Frontend.Execute)) state.transaction.addWork('effects');
        return true;
      default:
        return true;
    }
  }

  private noteQuery(sql: string, size: number): boolean {
    const { state, commands, expander, pump } = this;
    if (expander?.wants(sql)) return pump.intercept(() => expander.expandQuery(sql, size));
    const statement = this.triage(sql);
    const outcome = this.outcomeOf(statement);
    if (outcome === undefined && this.divert(simpleCall(sql, size), statement)) return false;

    const passing = this.pass(sql, statement, outcome ?? COMMAND);
    state.endPipeline();
    state.statements.delete('');
    if (commands && outcome === undefined && statement.kind === 'script') {
      return pump.consume(size, () => commands.runScript(sql, statement.statements));
    }
    if (commands?.mustAwait(sql, false)) {
      return pump.consume(size, () => commands.finish(Frontend.Query, new FrontendWriter().query(sql).take()));
    }
    this.link.replies.queue.expect(this.expectation(Frontend.Query, passing, state.disguises.forStatement(sql)));
    return true;
  }

  private noteParse(parse: Parse, size: number): boolean {
    const { expander, pump } = this;
    if (expander?.wants(parse.sql)) return pump.intercept(() => expander.expandParse(parse, size));
    const prepared = this.addPrepared(parse);
    prepared.macro = expander?.take()?.source;
    this.link.replies.queue.expect(prepared);
    const standIn = this.commands?.preparable(soleCommand(prepared.triage));
    return (
      standIn === undefined || pump.substitute(size, new FrontendWriter().parse({ ...parse, sql: standIn }).take())
    );
  }

  private noteBind(portal: string, prepared: Prepared | undefined): boolean {
    const { link, state, expander } = this;
    const statement = prepared && this.retriage(prepared);
    const outcome = statement ? this.outcomeOf(statement) : (this.handedBack?.outcome ?? UNKNOWN_STATEMENT);
    if (state.disguises.size > 0) state.disguises.delete(portal);
    if (prepared && statement && (outcome === undefined || expander?.wantsBind(prepared))) {
      const call = extendedCall(link.inbox, prepared, link.inputEnded);
      if (call === undefined) return false;
      if (expander?.wantsBind(prepared)) {
        return this.pump.intercept(() => expander.expandBind(call, prepared, (parse) => this.addPrepared(parse)));
      }
      return !this.divert(call, statement) && this.pump.intercept(() => this.bindCommand(call, statement));
    }

    const sql = prepared?.sql ?? '';
    this.bound = { portal, passing: this.pass(sql, statement, outcome as Outcome) };
    state.transaction.addWork(state.workOf(statement, portal));
    const disguise = state.disguises.forStatement(sql);
    if (disguise) state.disguises.set(portal, disguise);
    link.replies.queue.expect(PLAIN[Frontend.Bind]);
    return true;
  }

  private async bindCommand(call: Call, statement: Triage): Promise<void> {
    const { link, state, commands } = this;
    const standIn = await commands?.standIn(soleCommand(statement));
    if (standIn === undefined) {
      this.handedBack = { outcome: COMMAND };
      return;
    }
    link.inbox.position += link.inbox.sizeAt(link.inbox.position);
    this.pass(call.sql, statement, COMMAND);
    state.transaction.addWork(standIn.tag === 'SHOW' && call.portal === '' ? 'reads' : 'effects');
    commands?.bind(standIn, call);
  }

  private noteSync(type: number, size: number): boolean {
    const { commands } = this;
    this.state.endPipeline();
    if (type === Frontend.Sync && commands?.pending) {
      return this.pump.consume(size, () => commands.finish(type, new FrontendWriter().sync().take()));
    }
    this.link.replies.queue.expect(PLAIN[type]);
    return true;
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

    this.pump.intercept(async () => {
      const started = performance.now();
      const { answered, outcome } = await answer();
      if (!answered) {
        this.handedBack = { outcome, started };
        return;
      }
      link.inbox.position += call.size;
      state.sending(call.sql);
      state.sequence++;
      if (!prepared) state.statements.delete('');
      if (call.sync) state.endPipeline();
      else state.transaction.addWork(state.workOf(statement, call.portal));
      const onSuccess = this.expander?.take()?.onSuccess;
      if (outcome.reason === undefined) onSuccess?.();
      if (command) return;
      this.settle(outcome);
      this.options.activity.record({
        sql: call.sql,
        user: state.user,
        outcome,
        milliseconds: performance.now() - started,
      });
    });
    return true;
  }

  private addPrepared({ name, sql, types }: Parse): Prepared {
    const { state } = this;
    const catalog = this.options.resources?.catalog;
    state.transaction.willRun(sql, catalog?.agent.epoch ?? 0);
    return state.statements.add(name, sql, types, this.triage(sql), catalog?.version ?? 0, state.sequence);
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
    if (this.handedBack) return this.handedBack.outcome;
    if (statement.kind === 'plain') return statement.outcome;
    return statement.kind === 'script' ? undefined : this.interceptor?.shortcut(statement);
  }

  /** Notes that a statement is on its way to the server. */
  private pass(sql: string, statement: Triage | undefined, outcome: Outcome): Passing {
    const { state, handedBack } = this;
    const catalog = this.options.resources?.catalog;
    this.handedBack = undefined;
    if (catalog) {
      state.sending(sql);
      state.transaction.willRun(sql, catalog.agent.epoch);
    }
    // Looking at `tidbit.last` must not change it.
    const shows = statement?.kind === 'script' && statement.statements.some(({ command }) => command?.kind === 'show');
    if (!shows) this.settle(outcome);
    return { sql, outcome, started: handedBack?.started, onSuccess: this.expander?.take()?.onSuccess };
  }

  private settle(outcome: Outcome): void {
    this.options.activity.count(outcome);
    this.state.last = outcome;
  }

  private expectation(request: number, passing: Passing | undefined, disguise: Disguise | undefined): Expectation {
    const { activity } = this.options;
    const watched = passing !== undefined && (activity.observers.size > 0 || passing.onSuccess !== undefined);
    if (!watched && !disguise) return PLAIN[request];
    const started = passing?.started ?? performance.now();
    const onEnd = (ending: Ending): void => {
      if (passing === undefined || ending === 'skipped') return;
      const { sql, outcome, onSuccess } = passing;
      if (ending === 'done') onSuccess?.();
      activity.record({ sql, user: this.state.user, outcome, milliseconds: performance.now() - started });
    };
    const onMessage = disguise && this.link.replies.translating((message) => disguised(message, disguise));
    return { request, onMessage, streamsRows: !disguise?.hideRow, onEnd };
  }
}
