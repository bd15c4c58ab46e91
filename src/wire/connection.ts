import type { Socket } from 'node:net';

/**
 * A client that has logged in, and its own server connection. The first ReadyForQuery has been relayed. Both sockets
 * are paused, and anything read past the login has been put back. Whoever receives them reads, writes and ends them.
 */
export interface Connection {
  client: Socket;
  server: Socket;
  user: string;
  /** As BackendKeyData gave it. */
  processId?: number;
  /** The server's ParameterStatus reports so far, one character a byte. */
  status: Map<string, string>;
}

/** What the listener may ask of whoever serves a connection. */
export interface ConnectionHandler {
  /** A cancel request for this connection arrived. The listener also forwards it to the server. */
  cancel(): void;
  /** Closes the connection as soon as it is idle and outside a transaction. */
  drain(): void;
}
