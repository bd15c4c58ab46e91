import { TLSSocket } from 'node:tls';
import { decodeErrorFields } from '../backend.js';
import { MessageReader } from '../message-reader.js';
import { Backend, HEADER_BYTES } from '../protocol.js';
import { protocolViolation, SqlError } from '../sql-error.js';
import type { AuthRequest } from './auth-messages.js';
import type { LoginStream } from './login-stream.js';
import { describeAddress, describeFailure, dial, encryptionAttempts, type ServerAddress } from './server-address.js';

const MAX_MESSAGE_BYTES = 1024 * 1024;

/** The server's own ErrorResponse, which goes to the client unchanged. */
export class ServerRefusal extends Error {
  readonly code?: string;

  constructor(readonly response: Buffer) {
    const fields = decodeErrorFields(response);
    super(Buffer.from(fields.get('M') ?? '', 'latin1').toString());
    this.code = fields.get('C');
  }
}

/** A client's own connection to the server, while it logs in. */
export class ServerLink {
  /** Notices and NegotiateProtocolVersion, which only the client has use for, and which it has yet to be sent. */
  readonly asides: Buffer[] = [];

  private constructor(readonly stream: LoginStream) {}

  /**
   * Connects, sends the start-up message and returns the first request. Where `sslmode` allows both, a connection that
   * `pg_hba.conf` rejects is tried again with the other encryption, and the client hears only of the last attempt.
   */
  static async open(
    address: ServerAddress,
    startup: Buffer,
    signal: AbortSignal,
  ): Promise<{ link: ServerLink; request: AuthRequest }> {
    const failures: unknown[] = [];
    for (const encrypt of encryptionAttempts(address)) {
      let link: ServerLink | undefined;
      try {
        link = new ServerLink(await dial(address, encrypt, signal));
        link.stream.write(startup);
        return { link, request: await link.readRequest() };
      } catch (error) {
        link?.stream.socket.destroy();
        if (error instanceof ServerRefusal && error.code !== '28000') throw error;
        failures.push(error);
        const unreachable = error instanceof AggregateError || (error as NodeJS.ErrnoException).syscall === 'connect';
        const alreadyPlain = encrypt && link && !(link.stream.socket instanceof TLSSocket);
        if (unreachable || alreadyPlain) break;
      }
    }
    throw (
      failures.find((error) => error instanceof ServerRefusal) ??
      new SqlError('08001', 'Tidbit could not connect to the server', {
        detail: `The connection to ${describeAddress(address)} failed: ${describeFailure(failures[0])}.`,
      })
    );
  }

  /** The server's certificate in DER, if the link is encrypted. */
  get certificate(): Buffer | undefined {
    const { socket } = this.stream;
    return socket instanceof TLSSocket ? socket.getPeerCertificate()?.raw : undefined;
  }

  /** The next message, unless it is an error. */
  async readMessage(): Promise<Buffer> {
    const message = await this.stream.readMessage(MAX_MESSAGE_BYTES);
    if (message[0] === Backend.ErrorResponse) throw new ServerRefusal(message);
    return message;
  }

  async readRequest(): Promise<AuthRequest> {
    for (;;) {
      const message = await this.readMessage();
      if (message[0] === Backend.Authentication) {
        return { code: new MessageReader(message).int32(), data: message.subarray(HEADER_BYTES + 4) };
      }
      if (message[0] !== Backend.NegotiateProtocolVersion && message[0] !== Backend.NoticeResponse) {
        throw protocolViolation(`expected authentication request from server, got message type ${message[0]}`);
      }
      this.asides.push(message);
    }
  }
}
