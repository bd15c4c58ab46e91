import type { Reason } from '../../spoof/reason.js';
import {
  decodeDataRow,
  decodeErrorFields,
  decodeParameterDescription,
  decodeRowDescription,
  encodeError,
  type Field,
  type Row,
} from '../../wire/backend.js';
import { FrontendWriter, type Parse } from '../../wire/frontend.js';
import type { Link } from '../../wire/link.js';
import { Backend, Format, Frontend, Target } from '../../wire/protocol.js';
import { SqlError } from '../../wire/sql-error.js';
import { Declined, Interrupted } from '../outcome.js';
import type { Request } from './arguments.js';
import { Batch, SCRATCH, type Listener } from './batch.js';
import type { Call } from './call.js';
import type { Description } from './connection-facts.js';
import { describesSameTypes, disguised, type Disguise } from './disguise.js';
import type { SessionState } from './session-state.js';

/** Fails when it is analysed, so that an error of the proxy's aborts the transaction as any other would. */
export const REFUSAL_SQL = `SELECT 'refused by Tidbit'::pg_catalog.int4`;
export const REFUSAL_STATE = '22P02';

const SAVEPOINT = '"tidbit attempt"';
const BINARY = [Format.Binary];

/** Cancel, time-outs, deadlock and conflicts with recovery: running the original would make the client wait again. */
const FINAL_STATES = new Set(['57014', '55P03', '40P01', '40001']);

const GUARD_REASONS: Record<string, Reason | undefined> = {
  TB001: 'stale',
  TB002: 'other-table',
  TB003: 'serializable',
  TB004: 'privileges',
  TB005: 'too-many-changes',
  TB006: 'too-many-changes',
  '42501': 'privileges',
};

/** After any of these, the client cannot be given another result. */
const POINTS_OF_NO_RETURN = new Set<number>([
  Backend.DataRow,
  Backend.CommandComplete,
  Backend.PortalSuspended,
  Backend.CopyOutResponse,
]);

export interface Delivery extends Disguise {
  /** Runs first, unseen. */
  check?: Request;
  /** Running it again after it has failed part of the way is harmless. */
  repeatable: boolean;
}

/**
 * The proxy's statements in place of one call, on the client's own server connection. Each round trip either works
 * or throws: `Declined` after undoing the failure, so that the original can still run, or else `Interrupted`.
 *
 * In a transaction block a savepoint contains the failure. Outside one it aborts the implicit transaction, so the
 * caller must know that nothing is lost with it.
 */
export class Attempt {
  /** The client's portal name is taken by one of the proxy's statements. */
  private holdsPortal = false;
  /** The ReadyForQuery that the client is waiting for, if the server has sent it already. */
  private ready?: Buffer;
  /** A statement of the proxy's has run since the last Sync. */
  private unsynced = false;
  private usedKeys: string[] = [];

  constructor(
    private readonly link: Link,
    private readonly state: SessionState,
    readonly call: Call,
    /** The server ignores a cancel request that finds it idle, as it is while the engine works. */
    readonly signal?: AbortSignal,
  ) {}

  /** Runs a statement unseen, with binary results. It fills `fields`, and calls `meanwhile` once it is on its way. */
  async ask(
    request: Request,
    { fields, meanwhile }: { fields?: Field[]; meanwhile?: () => void } = {},
  ): Promise<Row[]> {
    const rows: Row[] = [];
    const batch = await this.begin();
    this.addHidden(batch, request, rows, fields);
    await this.send(batch, 'flush', true, meanwhile);
    return rows;
  }

  /** Runs a statement that only a cancel or a time-out can fail, wherever the connection is in its work. */
  async askSafely(sql: string, sync: boolean): Promise<Row[]> {
    const rows: Row[] = [];
    await this.sendOpenly(new Batch(this.link).run(sql, collect(rows)), sync);
    this.unsynced = !sync;
    return rows;
  }

  /** Replaces one of the client's prepared statements. An error in that is the client's. */
  async prepare(parse: Parse): Promise<void> {
    await this.sendOpenly(new Batch(this.link).parse(parse), false);
  }

  /** Has the server analyse the client's statement, or `sql` if the client has not prepared one. */
  async describe(sql: string): Promise<Description> {
    const description: Description = { types: [], fields: [] };
    const batch = await this.begin();
    const { prepared } = this.call;
    batch.stage = 'original';
    if (!prepared) batch.parse({ name: SCRATCH, sql, types: [] });
    batch.describe(Target.Statement, prepared?.name ?? SCRATCH, (message) => {
      if (message[0] === Backend.ParameterDescription) description.types = decodeParameterDescription(message);
      if (message[0] === Backend.RowDescription) description.fields = decodeRowDescription(message);
      return undefined;
    });
    if (!prepared) batch.close(Target.Statement, SCRATCH);
    await this.send(batch, 'flush');
    return description;
  }

  /** The columns that the client's DECLARE would give its cursor. Declaring one plans its query, but runs nothing. */
  async describeCursor(request: Request, cursor: string): Promise<Field[]> {
    let fields: Field[] = [];
    const batch = await this.begin();
    batch.stage = 'original';
    this.addHidden(batch, request, []);
    batch.describe(Target.Portal, cursor, (message) => {
      if (message[0] === Backend.RowDescription) fields = decodeRowDescription(message);
      return undefined;
    });
    await this.send(batch.close(Target.Portal, cursor), 'flush');
    return fields;
  }

  /**
   * Like `ask`, for a statement that is likely the last before `reply`. It runs in the client's portal, so that the
   * portal exists and is exhausted, and the client's Sync goes with it.
   */
  async askLast(request: Request, meanwhile: () => void): Promise<Row[]> {
    const rows: Row[] = [];
    const batch = await this.begin();
    this.addCall(batch, request, BINARY).execute(this.call.portal, 0, collect(rows));
    await this.send(batch, this.call.sync ? 'sync' : 'flush', true, meanwhile);
    this.holdsPortal = true;
    this.ready = batch.ready;
    return rows;
  }

  /** Answers the call, after `askLast`, with messages that the proxy has written. */
  reply(messages: Buffer, fields: readonly Field[]): void {
    if (!this.ready || this.state.transaction.status !== 'idle') {
      this.state.disguises.set(this.call.portal, { fields, formats: this.call.resultFormats });
    }
    this.link.toClient(this.ready ? Buffer.concat([messages, this.ready]) : messages);
  }

  /** Answers the call with another statement. It resolves as soon as the client has got something. */
  async deliver(request: Request, delivery: Delivery): Promise<void> {
    const { call } = this;
    const batch = await this.begin();
    if (delivery.check) this.addHidden(batch, delivery.check, []);
    // A simple Query has no replies of the extended protocol.
    const extended = call.prepared !== undefined;
    const notices: Listener = (message) => (!extended && message[0] === Backend.NoticeResponse ? message : undefined);
    this.addCall(batch, request, call.resultFormats, notices, (message) => {
      if (call.maxRows === undefined && message[0] === Backend.BindComplete) batch.commit();
      return extended || message[0] !== Backend.BindComplete ? message : undefined;
    });

    if (call.maxRows !== undefined) {
      const { fields } = delivery;
      if (call.describe || fields) {
        batch.describe(Target.Portal, call.portal, (message) => {
          if (fields && message[0] === Backend.RowDescription && !describesSameTypes(message, fields)) batch.spoil();
          const shown = call.describe ? disguised(message, delivery) : undefined;
          return extended || shown?.[0] !== Backend.NoData ? shown : undefined;
        });
      }
      batch.stage = 'running';
      const relay: Listener = (message) => {
        if (POINTS_OF_NO_RETURN.has(message[0])) batch.commit();
        return disguised(message, delivery);
      };
      batch.execute(call.portal, call.maxRows, relay, true);
    }
    if (!extended) batch.close(Target.Portal, '', notices);
    await this.send(batch, call.sync ? 'sync' : 'flush', delivery.repeatable);
    if (extended && (delivery.fields || delivery.tag)) this.state.disguises.set(call.portal, delivery);
  }

  /** Sends a Sync of the proxy's own. It would end an implicit transaction, and the skipping after a client's error. */
  async synchronise(): Promise<void> {
    await new Batch(this.link).send('sync');
    this.unsynced = false;
  }

  /** Answers the call with an error. */
  async refuse(error: SqlError): Promise<void> {
    const batch = new Batch(this.link).parse({ name: SCRATCH, sql: REFUSAL_SQL, types: [] });
    await batch.send(this.call.sync ? 'sync' : 'flush');
    this.endWith(batch, batch.failure?.error && encodeError(error));
  }

  /** Makes way for the client's own messages. */
  async abandon(): Promise<void> {
    await this.checkCancelled();
    const batch = new Batch(this.link);
    if (this.holdsPortal) batch.close(Target.Portal, this.call.portal);
    // From PostgreSQL 18 on, a simple Query would join the implicit block of the statements before it, and not end it.
    const sync = this.unsynced && !this.call.prepared && this.state.transaction.status === 'idle';
    if (sync || this.holdsPortal) await batch.send(sync ? 'sync' : 'flush');
  }

  async checkCancelled(): Promise<void> {
    if (!this.signal?.aborted) return;
    await this.refuse(new SqlError('57014', 'canceling statement due to user request'));
    throw new Interrupted();
  }

  private async begin(): Promise<Batch> {
    if (this.signal?.aborted) await this.checkCancelled();
    const batch = new Batch(this.link);
    this.usedKeys = [];
    this.ready = undefined;
    batch.stage = 'savepoint';
    if (this.holdsPortal) batch.close(Target.Portal, this.call.portal);
    this.holdsPortal = false;
    // These are parsed each time: if a prepared one were gone, its error would be outside any savepoint.
    if (this.state.transaction.status === 'block') batch.run(`SAVEPOINT ${SAVEPOINT}`);
    batch.stage = 'preparing';
    return batch;
  }

  private addHidden(batch: Batch, request: Request, rows: Row[], fields?: Field[]): void {
    this.addBind(batch, request, SCRATCH, BINARY);
    if (fields) {
      batch.describe(Target.Portal, SCRATCH, (message) => {
        if (message[0] === Backend.RowDescription) fields.push(...decodeRowDescription(message));
        return undefined;
      });
    }
    batch.execute(SCRATCH, 0, collect(rows)).close(Target.Portal, SCRATCH);
  }

  /** Binds the client's portal, with the side effects that the call itself would have had. */
  private addCall(batch: Batch, request: Request, formats: number[], onParse?: Listener, onBind?: Listener): Batch {
    const { prepared, portal } = this.call;
    if (!prepared) {
      batch.close(Target.Statement, '');
    } else if (prepared.sequence !== this.state.sequence) {
      // This fails as the client's Bind would, if the statement is gone or its result has changed type.
      batch.stage = 'original';
      batch.describe(Target.Statement, prepared.name).stage = 'preparing';
    }
    return this.addBind(batch, request, portal, formats, onParse, onBind);
  }

  private addBind(
    batch: Batch,
    { sql, args: { types, formats, values }, reusable, version = '' }: Request,
    portal: string,
    resultFormats: number[],
    onParse?: Listener,
    onBind?: Listener,
  ): Batch {
    const key = `${sql}\0${types.join()}\0${version}\0${this.state.settings.literalKey}`;
    const { name, isNew } = reusable ? this.state.ownStatements.nameOf(key) : { name: SCRATCH, isNew: true };
    if (reusable) this.usedKeys.push(key);
    if (isNew) batch.parse({ name, sql, types }, onParse);
    batch.bind({ portal, statement: name, formats, values, resultFormats }, onBind);
    // A portal outlives its statement.
    return reusable ? batch : batch.close(Target.Statement, name);
  }

  private async send(batch: Batch, ending: 'sync' | 'flush', repeatable = true, meanwhile?: () => void): Promise<void> {
    const contained = this.state.transaction.status === 'block';
    if (contained) batch.run(`RELEASE ${SAVEPOINT}`);
    const sent = batch.send(ending);
    meanwhile?.();
    await sent;
    this.unsynced = !batch.synced;
    if (!batch.failure) return;

    for (const key of this.usedKeys) this.state.ownStatements.forget(key);
    const { error, stage } = batch.failure;
    if (stage === 'spoiled') {
      this.holdsPortal = true;
      throw new Declined('rewrite-failed');
    }
    const fields = error && decodeErrorFields(error);
    const sqlState = fields?.get('C') ?? '';
    const guardReason = GUARD_REASONS[sqlState];
    const hadEffects = stage === 'running' && !repeatable && !sqlState.startsWith('TB') && !fields?.has('P');
    if (!error || stage === 'savepoint' || FINAL_STATES.has(sqlState) || hadEffects) {
      this.endWith(batch, error);
      throw new Interrupted();
    }

    if (!batch.synced) await this.synchronise();
    if (contained) await this.rollBack();
    const invalid = stage === 'original' || sqlState.startsWith('22') || sqlState === '42703';
    throw new Declined(invalid ? 'invalid-statement' : (guardReason ?? 'rewrite-failed'), sqlState);
  }

  private async sendOpenly(batch: Batch, sync: boolean): Promise<void> {
    await batch.send(sync ? 'sync' : 'flush');
    if (!batch.failure) return;
    this.endWith(batch, batch.failure.error);
    throw new Interrupted();
  }

  private async rollBack(): Promise<void> {
    const batch = new Batch(this.link).close(Target.Portal, SCRATCH);
    await this.sendOpenly(batch.run(`ROLLBACK TO ${SAVEPOINT}`).run(`RELEASE ${SAVEPOINT}`), false);
    await this.synchronise();
  }

  /** Ends the call with an error. Without a Sync, the server goes on skipping the client's messages, as it should. */
  private endWith(batch: Batch, error: Buffer | undefined): void {
    if (error) this.link.toClient(Buffer.concat([...batch.held, error]));
    if (batch.ready) {
      this.link.toClient(batch.ready);
    } else if (this.call.sync) {
      this.link.replies.queue.expect({ request: Frontend.Sync });
      this.link.toServer(new FrontendWriter().sync().take());
    }
  }
}

function collect(rows: Row[]): Listener {
  return (message) => {
    if (message[0] === Backend.DataRow) rows.push(decodeDataRow(message));
    return undefined;
  };
}
