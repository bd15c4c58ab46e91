import { decodeBind, type Bind } from '../../wire/frontend.js';
import type { Inbox } from '../../wire/inbox.js';
import { MessageReader } from '../../wire/message-reader.js';
import { Frontend, Target } from '../../wire/protocol.js';
import type { Prepared } from './prepared-statements.js';

/** One execution that a client asks for, in either protocol. */
export interface Call extends Omit<Bind, 'statement'> {
  sql: string;
  /** Unset for a simple Query. */
  prepared?: Prepared;
  /** The client expects a RowDescription. */
  describe: boolean;
  /** Unset if the client has only bound the portal, and will execute it later. */
  maxRows?: number;
  /** The client expects a ReadyForQuery next. */
  sync: boolean;
  /** How many bytes of the client's input all that is. */
  size: number;
}

export function simpleCall(sql: string, size: number): Call {
  return { sql, portal: '', formats: [], values: [], resultFormats: [], describe: true, maxRows: 0, sync: true, size };
}

/**
 * Reads the Bind at the front of the inbox with the Describe, Execute and Sync that belong to it. It is `undefined`
 * while that is not known. Waiting is safe, because a client gets no reply before it has sent a Flush or a Sync.
 */
export function extendedCall(inbox: Inbox, prepared: Prepared, inputEnded: boolean): Call | undefined {
  const { buffer, position } = inbox;
  const bindSize = inbox.sizeAt(position);
  const { portal, formats, values, resultFormats } = decodeBind(
    new MessageReader(buffer, position, position + bindSize),
  );
  const { sql } = prepared;
  const call: Call = {
    sql,
    prepared,
    portal,
    formats,
    values,
    resultFormats,
    describe: false,
    sync: false,
    size: bindSize,
  };

  let at = position + bindSize;
  let incomplete = false;
  const next = (type: number): MessageReader | undefined => {
    const size = inbox.sizeAt(at);
    incomplete ||= size === 0;
    if (size === 0 || buffer[at] !== type) return undefined;
    at += size;
    return new MessageReader(buffer, at - size, at);
  };

  const describe = next(Frontend.Describe);
  const describesPortal = describe?.byte() === Target.Portal && describe.string() === portal;
  const execute = describe && !describesPortal ? undefined : next(Frontend.Execute);
  if (execute?.string() === portal) {
    call.describe = describesPortal;
    call.maxRows = Math.max(execute.int32(), 0);
    call.sync = next(Frontend.Sync) !== undefined;
    call.size = at - position;
  }
  return incomplete && !inputEnded ? undefined : call;
}
