import type { Command, ScriptStatement } from '../../spoof/commands.js';
import { fromBytes } from '../../spoof/text.js';
import { decodeDataRow, encodeError } from '../../wire/backend.js';
import { FrontendWriter, type Bind } from '../../wire/frontend.js';
import type { Link } from '../../wire/link.js';
import { Backend, Frontend, Target } from '../../wire/protocol.js';
import type { Expectation } from '../../wire/reply-queue.js';
import { SqlError } from '../../wire/sql-error.js';
import type { Catalog } from '../catalog.js';
import { REFUSAL_SQL } from '../session/attempt.js';
import { Batch, SCRATCH } from '../session/batch.js';
import type { SessionState } from '../session/session-state.js';
import { indexSql, TAGS, type IndexCommand } from './index-sql.js';
import { reportSql, SHOW_MODE_SQL, type Report } from './reports.js';
import { asCommandMessage, Script, type StandIn } from './script.js';

/** An index that a command has changed in the open transaction. */
interface Change {
  command: IndexCommand;
  /** Nothing else was in its transaction. */
  alone: boolean;
  table: number;
  schema: string;
  name: string;
}

/** Runs Tidbit's own statements for one connection, by sending plain SQL in their place. */
export class CommandRunner {
  /** An index command has been sent, so the ReadyForQuery that ends its transaction has to wait for the agent. */
  pending = false;
  private changes: Change[] = [];
  private withdrawals: (() => void)[] = [];
  private stopWaiting?: () => void;

  constructor(
    private readonly link: Link,
    private readonly state: SessionState,
    private readonly catalog: Catalog,
    private readonly reports: ReadonlyMap<string, Report>,
  ) {}

  /** SQL that the server can prepare and describe in a command's place, if it cannot prepare the command itself. */
  preparable(command: Command | undefined): string | undefined {
    if (command?.kind !== 'show') return undefined;
    const report = this.reports.get(command.topic);
    return command.topic === 'mode' ? SHOW_MODE_SQL : report && reportSql(report.columns, []);
  }

  /** `undefined` if the server is to run the statement as it is. `only`: its query string has no other. */
  async standIn(command: Command | undefined, only = true): Promise<StandIn | undefined> {
    if (command === undefined) return undefined;
    switch (command.kind) {
      case 'invalid':
        return refusal(new SqlError(command.code, command.message, { hint: command.hint }));
      case 'explain':
        return refusal(new SqlError('0A000', 'EXPLAIN (TIDBIT) must be the only statement of its query string'));
      case 'show': {
        const report = this.reports.get(command.topic);
        if (report) return this.reportStandIn(report);
        return command.topic === 'mode' ? { sql: SHOW_MODE_SQL, tag: 'SHOW' } : undefined;
      }
      default:
        return this.indexStandIn(command, only);
    }
  }

  /** Sends a simple Query. If it changes an index, it resolves only after `finish`. */
  async runScript(sql: string, statements: readonly ScriptStatement[]): Promise<void> {
    const standIns: (StandIn | undefined)[] = [];
    for (const { command } of statements) standIns.push(await this.standIn(command, statements.length === 1));
    const script = new Script(sql, statements, standIns);
    const query = new FrontendWriter().query(script.sql).take();
    if (this.mustAwait(sql, true)) return this.finish(Frontend.Query, query, (reply) => script.translate(reply));
    this.send(query, {
      request: Frontend.Query,
      onMessage: this.link.replies.translating((reply) => script.translate(reply)),
    });
  }

  /** Binds a stand-in to the client's portal. */
  bind(standIn: StandIn, { portal, resultFormats }: Pick<Bind, 'portal' | 'resultFormats'>): void {
    const { queue } = this.link.replies;
    const show = (request: number, shown?: number): void => {
      const onMessage = this.link.replies.translating((reply) => {
        const isReport = reply[0] === Backend.ErrorResponse || reply[0] === Backend.NoticeResponse;
        return isReport ? asCommandMessage(reply, standIn) : reply[0] === shown ? reply : undefined;
      });
      queue.expect({ request, onMessage });
    };
    const writer = new FrontendWriter()
      .close(Target.Statement, SCRATCH)
      .parse({ name: SCRATCH, sql: standIn.sql, types: [] });
    writer.bind({
      portal,
      statement: SCRATCH,
      formats: [],
      values: [],
      resultFormats: standIn.hideRow ? [] : resultFormats,
    });
    show(Frontend.Close);
    show(Frontend.Parse);
    show(Frontend.Bind, Backend.BindComplete);
    show(Frontend.Close);
    this.link.toServer(writer.close(Target.Statement, SCRATCH).take());
    this.state.disguises.set(portal, { ...standIn, report: (reply) => asCommandMessage(reply, standIn) });
  }

  /**
   * Sends a Query or a Sync that may commit index commands, and holds back its end until the agent has carried them
   * out. The agent sees nothing before the commit, so in a transaction block it is the COMMIT that waits.
   */
  async finish(
    request: number,
    message: Buffer,
    translate = (reply: Buffer): Buffer | undefined => reply,
  ): Promise<void> {
    const held: Buffer[] = [];
    await new Promise((onEnd) => {
      const onMessage = (reply: Buffer): boolean => {
        const shown = translate(reply);
        if (shown === undefined) return false;
        if (shown[0] !== Backend.ReadyForQuery) for (const tag of held.splice(0)) this.link.replies.insert(tag);
        // The tags of the client's own statements go by at once, to be followed as any are.
        if (shown[0] === Backend.ReadyForQuery || (shown[0] === Backend.CommandComplete && shown !== reply))
          held.push(shown);
        else if (shown === reply) return true;
        else this.link.replies.insert(shown);
        return false;
      };
      this.send(message, { request, onMessage, onEnd });
    });

    this.state.facts.touchNames();
    const ended = this.state.transaction.status === 'idle';
    this.pending = !ended && this.changes.length > 0;
    const changes = ended ? this.changes.splice(0) : [];
    const error = ended ? await this.awaitAgent(changes) : undefined;
    // An error would make the client think that whatever else it committed has failed.
    if (error && changes[0].alone) held.splice(0, held.length - 1, encodeError(error));
    else if (error) held.splice(-1, 0, encodeError(error, 'WARNING'));
    this.link.toClient(Buffer.concat(held));
  }

  /** Whether a simple Query must go through `finish`. The client's COPY data could not get through meanwhile. */
  mustAwait(sql: string, isCommand: boolean): boolean {
    return this.pending && (isCommand || /\b(?:commit|end|rollback|abort)\b/i.test(sql)) && !/\bstdin\b/i.test(sql);
  }

  cancel(): void {
    this.stopWaiting?.();
  }

  /** Call when the connection is outside a transaction, or gone. The names that it gave are then the agent's to know. */
  transactionEnded(): void {
    if (this.withdrawals.length === 0 || (this.pending && !this.link.closed)) return;
    const withdrawals = this.withdrawals.splice(0);
    void this.catalog.agent.settle([]).then(() => withdrawals.forEach((withdraw) => withdraw()));
  }

  private async reportStandIn(report: Report): Promise<StandIn> {
    try {
      return { sql: reportSql(report.columns, await report.rows(this.state)), tag: 'SHOW' };
    } catch (error) {
      if (error instanceof SqlError) return refusal(error);
      throw error;
    }
  }

  private async indexStandIn(command: IndexCommand, only: boolean): Promise<StandIn> {
    const { transaction } = this.state;
    await this.link.catchUp();
    const alone = only && transaction.status === 'idle' && transaction.work === 'none';
    if (command.kind === 'create') {
      try {
        await this.catalog.agent.install();
      } catch (error) {
        const { code = '58000', message } = error as { code?: string; message: string };
        const hint = 'The role that the proxy logs in with needs CREATE on the database.';
        const state = /^[0-9A-Z]{5}$/.test(code) ? code : '58000';
        return refusal(
          new SqlError(state, 'could not install the tidbit schema', {
            detail: message,
            hint: state === '42501' ? hint : undefined,
          }),
        );
      }
    }
    this.pending = true;
    const given = command.kind === 'create' ? command.name : command.kind === 'rename' ? command.newName : undefined;
    if (given !== undefined) this.withdrawals.push(this.catalog.announce(given));
    const hideRow = (message: Buffer): void => {
      const [table, schema, name] = decodeDataRow(message).map((value) => fromBytes(value?.toString('latin1') ?? ''));
      this.changes.push({ command, alone, table: Number(table), schema, name });
      if (given === undefined && command.kind === 'create') this.withdrawals.push(this.catalog.announce(name));
    };
    return { sql: indexSql(command), tag: TAGS[command.kind], hideRow };
  }

  /** As in Postgres, an index whose build fails or is cancelled does not come to be. */
  private async awaitAgent(changes: readonly Change[]): Promise<SqlError | undefined> {
    const { agent } = this.catalog;
    const awaited = changes.filter(({ command }) => isAwaited(command));
    const cancelled = await new Promise<boolean>((resolve) => {
      this.stopWaiting = () => resolve(true);
      void agent.settle(awaited.map(({ table }) => table)).then(() => resolve(false));
    });
    this.stopWaiting = undefined;

    let error =
      cancelled && changes.length > 0 ? new SqlError('57014', 'canceling statement due to user request') : undefined;
    for (const { command, alone, schema, name } of awaited) {
      const index = agent.indexes.find((status) => status.schema === schema && status.name === name);
      const failed = index?.state === 'failed';
      if (failed) error ??= new SqlError('55000', `could not build index "${name}"`, { detail: index.detail });
      if (command.kind !== 'create' || !alone || !(failed || cancelled)) continue;
      const drop = indexSql({ kind: 'drop', indexes: [{ schema, name }], missingOk: true, cascade: false });
      await new Batch(this.link).run(drop).send('sync');
      await agent.settle([]);
    }
    this.transactionEnded();
    return error;
  }

  private send(message: Buffer, expectation: Expectation): void {
    this.link.replies.queue.expect(expectation);
    this.link.toServer(message);
  }
}

function isAwaited(command: IndexCommand): boolean {
  return command.kind === 'pause' ? !command.paused : 'concurrently' in command && !command.concurrently;
}

function refusal(error: SqlError): StandIn {
  return { sql: REFUSAL_SQL, error };
}
