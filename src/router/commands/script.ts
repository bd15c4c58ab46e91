import { decodeErrorFields, BackendWriter, encodeError } from '../../wire/backend.js';
import { Backend } from '../../wire/protocol.js';
import type { SqlError } from '../../wire/sql-error.js';
import type { Span } from '../../spoof/source.js';
import { fromBytes } from '../../spoof/text.js';
import { REFUSAL_STATE } from '../session/attempt.js';
import { disguised, type Disguise } from '../session/disguise.js';

/** Plain SQL that stands for one of Tidbit's statements. It is ASCII, and so means the same in any encoding. */
export interface StandIn extends Disguise {
  sql: string;
  /** The stand-in fails on purpose, and this is what the client gets. */
  error?: SqlError;
}

/** A stand-in's error or notice, without what would show that it came from one. */
export function asCommandMessage(message: Buffer, standIn: StandIn): Buffer {
  const fields = decodeErrorFields(message);
  if (standIn.error && fields.get('C') === REFUSAL_STATE) return encodeError(standIn.error);
  for (const letter of 'PpqW') fields.delete(letter);
  return new BackendWriter().errorFields(fields, message[0]).take();
}

/**
 * A simple Query with stand-ins in place of Tidbit's statements. It still goes to the server as one string, so its
 * statements share a transaction as they would have.
 */
export class Script {
  readonly sql: string;
  private running = 0;

  /** `standIns` has an entry for each of `statements` that is replaced. */
  constructor(
    private readonly original: string,
    private readonly statements: readonly Span[],
    private readonly standIns: readonly (StandIn | undefined)[],
  ) {
    let sql = '';
    let copied = 0;
    statements.forEach(({ start, end }, at) => {
      const standIn = standIns[at];
      if (standIn === undefined) return;
      sql += original.slice(copied, start) + standIn.sql;
      copied = end;
    });
    this.sql = sql + original.slice(copied);
  }

  /** What the client gets for a message of the reply, if anything. */
  translate(message: Buffer): Buffer | undefined {
    const type = message[0];
    const standIn = this.standIns[this.running];
    if (type === Backend.CommandComplete) this.running++;
    if (type === Backend.ErrorResponse || type === Backend.NoticeResponse) {
      return standIn ? asCommandMessage(message, standIn) : this.repositioned(message);
    }
    if (standIn === undefined) return message;
    return type === Backend.RowDescription && standIn.hideRow ? undefined : disguised(message, standIn);
  }

  /** A position counts the characters of the whole string. */
  private repositioned(message: Buffer): Buffer {
    const fields = decodeErrorFields(message);
    if (!fields.has('P')) return message;
    let position = Number(fields.get('P'));
    this.statements.slice(0, this.running).forEach(({ start, end }, at) => {
      const standIn = this.standIns[at];
      if (standIn) position += [...fromBytes(this.original.slice(start, end))].length - standIn.sql.length;
    });
    return new BackendWriter().errorFields(fields.set('P', String(position)), message[0]).take();
  }
}
