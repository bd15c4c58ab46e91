import { constants, X509Certificate } from 'node:crypto';
import type { Socket } from 'node:net';
import { createServer, type Server, type TLSSocket } from 'node:tls';
import { ConnectionLost } from './login-stream.js';
import { ALPN } from './server-address.js';

/** The proxy's certificate, and the server's side of a handshake on a socket that is already open. */
export class TlsAcceptor {
  /** In DER. */
  readonly certificate: Buffer;
  private readonly server: Server;
  /** Node does not say which socket a finished handshake belongs to, but no two have the same ends. */
  private readonly handshakes = new Map<string, (secure: TLSSocket) => void>();

  /** Takes PEM, and throws if the two do not make a pair. */
  constructor(cert: string, key: string) {
    this.certificate = new X509Certificate(cert).raw;
    this.server = createServer({ cert, key, ALPNProtocols: [ALPN], secureOptions: constants.SSL_OP_NO_TICKET });
    this.server.on('tlsClientError', (_error, secure) => secure.destroy());
    this.server.on('secureConnection', (secure) => {
      secure.disableRenegotiation();
      const finish = this.handshakes.get(endsOf(secure));
      if (finish) finish(secure);
      else secure.destroy();
    });
  }

  async accept(socket: Socket): Promise<TLSSocket> {
    const ends = endsOf(socket);
    try {
      return await new Promise((resolve, reject) => {
        this.handshakes.set(ends, resolve);
        socket.once('close', () => reject(new ConnectionLost(socket)));
        this.server.emit('connection', socket);
      });
    } finally {
      this.handshakes.delete(ends);
    }
  }
}

function endsOf({ remoteAddress, remotePort, localAddress, localPort }: Socket): string {
  return [remoteAddress, remotePort, localAddress, localPort].join(' ');
}
