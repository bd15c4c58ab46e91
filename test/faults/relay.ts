import { once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';

/** A loopback TCP relay whose connections can be cut and stalled. */
export class Relay {
  /** A connection stalls once the server has sent it this much. */
  stallAfterBytes = Infinity;
  refusing = false;
  readonly stalled = new Set<Socket>();
  private readonly sockets = new Set<Socket>();
  private readonly server = createServer((client) => this.accept(client));

  constructor(private readonly target: URL) {}

  /** Resolves to the target's URL, through the relay. */
  async listen(): Promise<string> {
    await once(this.server.listen(0, '127.0.0.1'), 'listening');
    return Object.assign(new URL(this.target), { port: (this.server.address() as AddressInfo).port }).href;
  }

  resume(): void {
    this.stallAfterBytes = Infinity;
    for (const socket of this.stalled) socket.resume();
    this.stalled.clear();
  }

  cut(): void {
    for (const socket of this.sockets) socket.destroy();
  }

  close(): void {
    this.server.close();
    this.cut();
  }

  private accept(client: Socket): void {
    if (this.refusing) return void client.destroy();
    const server = connect(Number(this.target.port), this.target.hostname);
    client.pipe(server);
    server.on('data', (chunk) => {
      client.write(chunk);
      if (server.bytesRead > this.stallAfterBytes) this.stalled.add(server.pause());
    });
    for (const socket of [client, server]) {
      this.sockets.add(socket.setNoDelay());
      socket.on('error', () => {});
      socket.on('close', () => {
        this.sockets.delete(socket);
        client.destroy();
        server.destroy();
      });
    }
  }
}
