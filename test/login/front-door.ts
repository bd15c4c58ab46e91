import { execFile, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { TLSSocket } from 'node:tls';
import { pino } from 'pino';
import { afterAll, inject, onTestFinished } from 'vitest';
import { decodeErrorFields } from '../../src/wire/backend.js';
import type { Connection } from '../../src/wire/connection.js';
import type { Access } from '../../src/wire/login/access.js';
import { Listener, type ListenerOptions } from '../../src/wire/login/listener.js';
import { LoginStream } from '../../src/wire/login/login-stream.js';
import type { ServerAddress } from '../../src/wire/login/server-address.js';

export interface DoorOptions extends Partial<Pick<ListenerOptions, 'maxConnections' | 'loginTimeoutMs'>> {
  /** The shared server, without TLS, unless this says otherwise. */
  server?: Partial<ServerAddress>;
  access?: Partial<Access>;
}

/** A listener for one test, which hands its connections to a plain pipe. */
export async function openDoor({ server, access, ...limits }: DoorOptions = {}) {
  const { port: shared } = inject('postgres');
  const address = { host: '127.0.0.1', port: shared, sslmode: 'prefer', directTls: false, pem: {}, ...server } as const;
  const connections: Connection[] = [];
  const calls: string[] = [];
  const logs: string[] = [];
  const attach = (connection: Connection) => {
    const { client, server } = connection;
    connections.push(connection);
    client.pipe(server).pipe(client);
    client.on('close', () => server.destroy());
    return { cancel: () => calls.push(`cancel ${connection.user}`), drain: () => calls.push('drain') };
  };
  const listener = new Listener({
    destinations: { find: () => ({ address, service: async () => ({ attach }) }), servers: [address] },
    access: { requireTls: false, users: new Map(), askPassword: false, passwordless: 'auto', ...access },
    logger: pino({ level: 'trace' }, { write: (line) => logs.push(line) }),
    maxConnections: 100,
    loginTimeoutMs: 30_000,
    ...limits,
  });
  onTestFinished(() => listener.close(0));
  const { port } = (await listener.listen({ host: '127.0.0.1', port: 0 })) as { port: number };
  const url = (login = 'postgres') => `postgres://${login}@127.0.0.1:${port}/postgres`;
  const encrypted = () => connections.map(({ client }) => client instanceof TLSSocket);
  return { listener, port, url, encrypted, connections, calls, logs };
}

/** A temporary folder for a test file. */
export function useDirectory(): string {
  const directory = mkdtempSync(join(tmpdir(), 'tidbit-'));
  afterAll(() => rmSync(directory, { recursive: true, force: true }));
  return directory;
}

/** Something on a loopback port that is not Postgres. */
export async function fakeServer(serve: (socket: Socket) => void): Promise<number> {
  const server = createServer((socket) => serve(socket.on('error', () => {}))).listen(0, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  return (server.address() as AddressInfo).port;
}

export const hasPsql = spawnSync('psql', ['--version']).status === 0;

/** What psql prints for a statement, or its error. It has libpq's defaults, and no files from a home directory. */
export function psql(url: string, sql = 'SELECT current_user'): Promise<string> {
  const env = { PATH: process.env.PATH, HOME: '/nonexistent', LC_ALL: 'C' };
  return new Promise((resolve) =>
    execFile('psql', ['-XAtw', '-c', sql, url], { env }, (_error, out, err) => resolve((out + err).trim())),
  );
}

/** A packet without a type byte. */
export function packet(code: number, body: string | Buffer = ''): Buffer {
  const bytes = Buffer.concat([Buffer.alloc(8), Buffer.from(body)]);
  bytes.writeUInt32BE(bytes.length);
  bytes.writeUInt32BE(code, 4);
  return bytes;
}

export const SSL_REQUEST = packet(80877103);
export const GSSENC_REQUEST = packet(80877104);
export const cancelRequest = (key: Buffer) => packet(80877102, key);

export function startup(parameters: Record<string, string> = {}, minor = 0): Buffer {
  const strings = Object.entries({ user: 'postgres', database: 'postgres', ...parameters }).flat();
  return packet(0x30000 + minor, [...strings, '', ''].join('\0'));
}

/** A client that sends whatever bytes a test likes. */
export class RawClient extends LoginStream {
  static async open(port: number, ...bytes: Buffer[]): Promise<RawClient> {
    const client = new RawClient(connect({ host: '127.0.0.1', port, noDelay: true }));
    onTestFinished(() => void client.socket.destroy());
    await once(client.socket, 'connect');
    client.write(Buffer.concat(bytes));
    return client;
  }

  /** The next message of a type, skipping any others but errors. */
  async next(type: string): Promise<Buffer> {
    for (;;) {
      const message = await this.readMessage(1 << 20);
      if (message.toString('latin1', 0, 1) === type) return message;
      if (message.toString('latin1', 0, 1) === 'E') throw new Error(decodeErrorFields(message).get('M'));
    }
  }

  async error(): Promise<Record<string, string>> {
    return Object.fromEntries(decodeErrorFields(await this.next('E')));
  }

  /** The last error, after which the other side must hang up. */
  async fatal(): Promise<Record<string, string>> {
    const fields = await this.error();
    await this.ended();
    return fields;
  }

  async ended(): Promise<void> {
    if (!this.socket.closed) await new Promise((resolve) => this.socket.once('close', resolve));
  }
}
