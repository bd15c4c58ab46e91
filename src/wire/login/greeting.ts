import type { Socket } from 'node:net';
import { TLSSocket } from 'node:tls';
import { protocolViolation } from '../sql-error.js';
import { LoginStream } from './login-stream.js';
import { ALPN } from './server-address.js';
import { readStartupPacket, type CancelRequest, type StartupMessage } from './startup-packet.js';
import type { TlsAcceptor } from './tls-acceptor.js';

/** The first byte of a TLS handshake. As the first byte of a packet's length it would be far too large. */
const TLS_HANDSHAKE = 0x16;

/** A new client up to the packet that says what it wants: agrees on encryption, and then reads that packet. */
export class Greeting {
  /** Absent during the TLS handshake, when nothing else may be written. */
  stream?: LoginStream;

  constructor(private readonly socket: Socket) {
    this.stream = new LoginStream(socket);
  }

  async read(tls?: TlsAcceptor): Promise<{ client: LoginStream; packet: StartupMessage | CancelRequest }> {
    let client = this.stream!;
    if (tls && (await client.peek(1))[0] === TLS_HANDSHAKE) {
      client = await this.encrypt(client, tls);
      if ((client.socket as TLSSocket).alpnProtocol !== ALPN) {
        throw protocolViolation('received direct SSL connection request without ALPN protocol negotiation extension');
      }
    }

    const asked = new Set<string>();
    for (;;) {
      const packet = await readStartupPacket(client);
      if (packet.kind === 'startup' || packet.kind === 'cancel') return { client, packet };

      const name = packet.kind === 'ssl' ? 'SSL' : 'GSSAPI encryption';
      if (asked.has(name) || client.socket instanceof TLSSocket) throw protocolViolation(`unexpected ${name} request`);
      asked.add(name);
      if (client.unread > 0) {
        throw protocolViolation(
          `received unencrypted data after ${name} request`,
          'Either the client did not wait for the answer, or somebody on the way added the data.',
        );
      }
      if (packet.kind === 'ssl' && tls) {
        client.write('S');
        client = await this.encrypt(client, tls);
      } else {
        client.write('N');
      }
    }
  }

  /** Closes the connection, after `farewell` if that can be sent. */
  close(farewell?: Buffer): void {
    const socket = this.stream?.socket;
    if (farewell && socket?.writable) socket.end(farewell, () => socket.destroy());
    else this.socket.destroy();
  }

  private async encrypt(plain: LoginStream, tls: TlsAcceptor): Promise<LoginStream> {
    this.stream = undefined;
    return (this.stream = new LoginStream(await tls.accept(plain.release())));
  }
}
