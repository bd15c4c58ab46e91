import { TLSSocket } from 'node:tls';
import { decodeParameterStatus } from '../backend.js';
import { Backend, HEADER_BYTES } from '../protocol.js';
import { SqlError } from '../sql-error.js';
import type { Access, Origin } from './access.js';
import { Auth, encodeAuthRequest } from './auth-messages.js';
import { authenticate } from './authenticate.js';
import type { LoginStream } from './login-stream.js';
import type { ServerAddress } from './server-address.js';
import { ServerLink } from './server-link.js';
import { checkStartupMode } from './startup-mode.js';
import { encodeStartupMessage, type StartupMessage } from './startup-packet.js';

export interface LoginRequest {
  client: LoginStream;
  origin: Origin;
  startup: StartupMessage;
  access: Access;
  address: ServerAddress;
  /** The server's name for the database, if it is not the client's. */
  database?: string;
  /** Aborting it closes the connection to the server. */
  signal: AbortSignal;
}

export interface Login {
  server: LoginStream;
  status: Map<string, string>;
  /** The body of BackendKeyData. */
  cancelKey?: Buffer;
  /** The server's first ReadyForQuery, which the client has yet to be sent. */
  ready: Buffer;
}

/** Opens a client's own connection to the server, and takes both through the login. */
export async function logIn({ client, origin, startup, access, address, ...rest }: LoginRequest): Promise<Login> {
  if (access.requireTls && !(client.socket instanceof TLSSocket) && (origin === 'loopback' || origin === 'remote')) {
    throw new SqlError('28000', 'Tidbit accepts only encrypted connections', { hint: 'Connect with sslmode=require.' });
  }
  checkStartupMode(startup);

  // The server goes first even if the proxy checks the password, as NegotiateProtocolVersion must precede that.
  const packet = encodeStartupMessage(startup, rest.database);
  const { link, request } = await ServerLink.open(address, packet, rest.signal);
  for (const message of link.asides.splice(0)) client.write(message);
  await authenticate({ client, origin, user: startup.user, access, address, link }, request);

  const status = new Map<string, string>();
  const messages = [...link.asides, encodeAuthRequest(Auth.Ok)];
  let cancelKey: Buffer | undefined;
  try {
    for (;;) {
      const message = await link.readMessage();
      if (message[0] === Backend.ReadyForQuery) return { server: link.stream, status, cancelKey, ready: message };
      if (message[0] === Backend.ParameterStatus) status.set(...decodeParameterStatus(message));
      if (message[0] === Backend.BackendKeyData) cancelKey = message.subarray(HEADER_BYTES);
      messages.push(message);
    }
  } finally {
    client.write(Buffer.concat(messages));
  }
}
