/** The packets that open a connection. Unlike all later messages, they have no type byte. */
import { MessageWriter } from '../message-writer.js';
import { protocolViolation, SqlError } from '../sql-error.js';
import type { LoginStream } from './login-stream.js';

/** The server's own limits. */
const MAX_PACKET_BYTES = 10_004;
const MAX_NAME_BYTES = 63;
const MAX_CANCEL_KEY_BYTES = 256;

const CANCEL_REQUEST = 80877102;
const SSL_REQUEST = 80877103;
const GSSENC_REQUEST = 80877104;

export interface StartupMessage {
  kind: 'startup';
  version: number;
  /** In the order sent, one character a byte. */
  parameters: [name: string, value: string][];
  /** As the server will understand them. */
  user: string;
  database: string;
  replication: boolean;
}

export interface CancelRequest {
  kind: 'cancel';
  /** The process id and the secret, as in the body of BackendKeyData. */
  key: Buffer;
  packet: Buffer;
}

export type StartupPacket = StartupMessage | CancelRequest | { kind: 'ssl' } | { kind: 'gssenc' };

export async function readStartupPacket(stream: LoginStream): Promise<StartupPacket> {
  const length = (await stream.peek(4)).readUInt32BE();
  if (length < 8 || length > MAX_PACKET_BYTES) {
    throw protocolViolation(
      'invalid length of startup packet',
      `The packet claims ${length} bytes, but must have 8 to ${MAX_PACKET_BYTES}.`,
    );
  }
  const packet = await stream.read(length);
  const code = packet.readUInt32BE(4);
  if (code === SSL_REQUEST || code === GSSENC_REQUEST) {
    if (length !== 8) throw protocolViolation('invalid length of encryption request');
    return { kind: code === SSL_REQUEST ? 'ssl' : 'gssenc' };
  }
  if (code === CANCEL_REQUEST) {
    if (length <= 12 || length > 12 + MAX_CANCEL_KEY_BYTES) throw protocolViolation('invalid length of cancel request');
    return { kind: 'cancel', key: packet.subarray(8), packet };
  }
  return decodeStartupMessage(code, packet.toString('latin1', 8));
}

function decodeStartupMessage(version: number, body: string): StartupMessage {
  // The minor version and any `_pq_.` options are for the server to negotiate.
  if (version >>> 16 !== 3) {
    const name = `${version >>> 16}.${version & 0xffff}`;
    throw new SqlError('0A000', `unsupported frontend protocol ${name}: Tidbit supports version 3`);
  }
  const strings = body.split('\0');
  const parameters: StartupMessage['parameters'] = [];
  let next = 0;
  for (; strings[next]; next += 2) parameters.push([strings[next], strings[next + 1]]);
  if (strings.length !== next + 2 || strings[next + 1] !== '') {
    throw protocolViolation('invalid startup packet layout: expected terminator as last byte');
  }

  const last = new Map(parameters);
  const nameOf = (parameter: string): string =>
    Buffer.from(last.get(parameter) ?? '', 'latin1').toString('utf8', 0, MAX_NAME_BYTES);
  const user = nameOf('user');
  if (user === '') throw new SqlError('28000', 'no PostgreSQL user name specified in startup packet');
  const replication = parameters.some(
    ([name, value]) => name === 'replication' && !/^(0|no?|off?|f|fa|fal|fals|false)$/i.test(value),
  );
  return { kind: 'startup', version, parameters, user, database: nameOf('database') || user, replication };
}

/** The client's message, addressed to `database` if that is given. pg-protocol would add parameters of its own. */
export function encodeStartupMessage({ version, parameters }: StartupMessage, database?: string): Buffer {
  const writer = new MessageWriter().begin(0).int32(version);
  for (const [name, value] of parameters) {
    if (name !== 'database' || database === undefined) writer.string(name).string(value);
  }
  if (database !== undefined) writer.string('database').bytes(Buffer.from(database)).byte(0);
  return writer.byte(0).end().take().subarray(1);
}
