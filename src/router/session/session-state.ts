import { decodeParameterStatus } from '../../wire/backend.js';
import { Backend, HEADER_BYTES } from '../../wire/protocol.js';
import type { Outcome } from '../outcome.js';
import type { Triage } from '../triage.js';
import { ConnectionFacts } from './connection-facts.js';
import { Disguises } from './disguise.js';
import { OwnStatements } from './own-statements.js';
import { PreparedStatements } from './prepared-statements.js';
import { ReportedSettings } from './reported-settings.js';
import { Transaction, type PipelineWork } from './transaction.js';

const word = (text: string): number => Buffer.from(text).readInt32BE();
const PLAIN_TAGS = new Set(['SELE', 'INSE', 'UPDA', 'DELE', 'MERG', 'FETC', 'MOVE', 'COPY', 'SHOW'].map(word));

const KEEPS_NAMES = /^(?:BEGIN|START|SAVEPOINT|RELEASE|DECLARE|CLOSE|LOCK|LISTEN|NOTIFY|EXPLAIN)/;
const UNWINDS = /^(?:COMMIT|ROLLBACK|PREPARE TRANSACTION)$/;
const NOTABLE = /tidbit|isolation|reset|discard|set_config|deallocate/i;
const SETS_POLICY = /tidbit"?\s*\.\s*"?mode|isolation|\breset\s+all\b|\bdiscard\b/i;

/** Everything that the proxy follows of a server connection, from the messages that go by. */
export class SessionState {
  readonly settings: ReportedSettings;
  readonly transaction = new Transaction();
  readonly facts = new ConnectionFacts();
  readonly ownStatements = new OwnStatements();
  readonly statements = new PreparedStatements({
    literalKey: () => this.settings.literalKey,
    hasUnreported: () => this.transaction.unreported,
  });
  readonly disguises = new Disguises();
  /** Counts the client's Query, Execute and Sync messages. While it stands still, a new statement stays as parsed. */
  sequence = 0;
  last?: Outcome;
  onDiscard?: () => void;

  constructor(
    readonly user: string,
    /** The server process that the connection must stay with. A pooler makes one up. Unset to take that on trust. */
    readonly processId: number | undefined,
    status: Map<string, string>,
  ) {
    this.settings = new ReportedSettings(status);
  }

  /** Call when a client's statement is sent to be run. */
  sending(sql: string): void {
    if (!NOTABLE.test(sql)) return;
    if (SETS_POLICY.test(sql)) this.facts.touchPolicy();
    if (/\bset_config\b/i.test(sql)) this.facts.touchNames();
    if (/\bdeallocate\b/i.test(sql)) {
      const text = sql.toLowerCase().replaceAll('""', '"');
      this.statements.deallocate(({ name }) => text.includes(name.toLowerCase()));
    }
  }

  /** Call when a Sync or a simple Query is sent. */
  endPipeline(): void {
    this.sequence++;
    this.transaction.work = 'none';
  }

  /** What would be lost with the implicit transaction after this statement. A named portal would be. */
  workOf(statement: Triage | undefined, portal: string): PipelineWork {
    if (statement?.kind !== 'candidate' || !statement.outline.detached || portal !== '') return 'effects';
    return statement.outline.tables.every(({ written }) => this.facts.isTable(written)) ? 'reads' : 'effects';
  }

  /** Call for each message from the server. `drained`: it has answered everything. */
  received(buffer: Buffer, start: number, end: number, relayed: boolean, drained: boolean): void {
    const body = start + HEADER_BYTES;
    switch (buffer[start]) {
      case Backend.CommandComplete:
        if (!relayed) return;
        if (end - body > 4 && PLAIN_TAGS.has(buffer.readInt32BE(body))) this.transaction.completed();
        else this.completed(buffer.toString('latin1', body, end - 1));
        return;
      case Backend.PortalSuspended:
        this.transaction.completed();
        return;
      case Backend.ReadyForQuery:
        this.transaction.ready(String.fromCharCode(buffer[body]));
        this.statements.settingsReported();
        if (this.transaction.status === 'block') return;
        this.facts.unwind(drained && this.transaction.status === 'idle');
        if (drained && this.transaction.status === 'idle' && this.disguises.size > 0) this.disguises.clear();
        return;
      case Backend.ParameterStatus: {
        const before = this.settings.literalKey;
        this.settings.report(...decodeParameterStatus(buffer.subarray(start, end)));
        if (this.settings.literalKey !== before) this.statements.literalSettingsChanged();
        return;
      }
    }
  }

  private completed(tag: string): void {
    this.transaction.completed(tag);
    if (UNWINDS.test(tag)) this.facts.unwind(false);
    else if (!KEEPS_NAMES.test(tag)) this.facts.touchNames();
    if (tag === 'DISCARD ALL') this.onDiscard?.();
    if (tag === 'DEALLOCATE ALL' || tag === 'DISCARD ALL') {
      this.ownStatements.clear();
      this.statements.deallocate(({ confirmed }) => confirmed);
    }
  }
}
