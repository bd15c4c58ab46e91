import { decodeParameterStatus } from '../../wire/backend.js';
import { Backend, HEADER_BYTES } from '../../wire/protocol.js';
import type { Outcome } from '../outcome.js';
import { ConnectionFacts } from './connection-facts.js';
import type { Disguise } from './disguise.js';
import { OwnStatements } from './own-statements.js';
import { PreparedStatements } from './prepared-statements.js';
import { ReportedSettings } from './reported-settings.js';
import { Transaction } from './transaction.js';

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
  /** By the name of the portal or cursor. */
  readonly disguises = new Map<string, Disguise>();
  /** Counts the client's Query, Execute and Sync messages. While it stands still, a new statement stays as parsed. */
  sequence = 0;
  last?: Outcome;

  constructor(
    readonly user: string,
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
    if (tag === 'DEALLOCATE ALL' || tag === 'DISCARD ALL') {
      this.ownStatements.clear();
      this.statements.deallocate(({ confirmed }) => confirmed);
    }
  }
}
