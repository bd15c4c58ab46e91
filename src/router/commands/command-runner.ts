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
  table: number;
  schema: string;
  name: string;
}

/** Runs Tidbit's own statements for one connection, by sending plain SQL in their place. */
export class CommandRunner {
  /** An index command has been sent, so the next ReadyForQuery may have to wait for the agent. */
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

  /** `undefined` if the server is to run the statement as it is. */
  async standIn(command: Command | undefined): Promise<StandIn | undefined> {
    if (command === undefined) return undefined;
    switch (command.kind) {
      case 'invalid':
        return refusal(new SqlError(command.code, command.message, { hint: command.hint }));
      case 'explain':
        return refusal(new SqlError('0A000', 'EXPLAIN (TIDBIT) must be the only statement of its query string'));
      case 'show': {
        const report = this.reports.get(command.topic);
        const sql = report ? reportSql(report.columns, await report.rows(this.state)) : this.preparable(command);
        return sql === undefined ? undefined : { sql, tag: 'SHOW' };
      }
      default:
        return this.indexStandIn(command);
    }
  }

  /** Sends a simple Query. If it changes an index, it resolves only after `finish`. */
  async runScript(sql: string, statements: readonly ScriptStatement[]): Promise<void> {
    const standIns: (StandIn | undefined)[] = [];
    for (const { command } of statements) standIns.push(await this.standIn(command));
    const script = new Script(sql, statements, standIns);
    const query = new FrontendWriter().query(script.sql).take();
    // The client's COPY data could not get through while the connection waits.
    if (this.pending && !/\bstdin\b/i.test(sql))
      return this.finish(Frontend.Query, query, (reply) => script.translate(reply));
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
   * out. In a transaction block it cannot wait, as the agent sees nothing before the commit.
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

    const changes = this.changes.splice(0);
    this.pending = false;
    this.state.facts.touchNames();
    const error = this.state.transaction.status === 'idle' ? await this.awaitAgent(changes) : undefined;
    this.link.toClient(Buffer.concat(error ? [encodeError(error), ...held.slice(-1)] : held));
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

  private async indexStandIn(command: IndexCommand): Promise<StandIn> {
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
      this.changes.push({ command, table: Number(table), schema, name });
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

    let error = cancelled ? new SqlError('57014', 'canceling statement due to user request') : undefined;
    for (const { command, schema, name } of awaited) {
      const index = agent.indexes.find((status) => status.schema === schema && status.name === name);
      const failed = index?.state === 'failed';
      if (failed) error ??= new SqlError('55000', `could not build index "${name}"`, { detail: index.detail });
      if (command.kind !== 'create' || !(failed || cancelled)) continue;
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
