import { createServer, type Server, type Socket } from 'node:net';
import { TLSSocket } from 'node:tls';
import type { Logger } from 'pino';
import { encodeError } from '../backend.js';
import type { Connection, ConnectionHandler } from '../connection.js';
import { SqlError } from '../sql-error.js';
import { isLoopback, type Access, type Origin } from './access.js';
import { bind, type ListenAddress } from './bind.js';
import { forwardCancel } from './cancel.js';
import { Greeting } from './greeting.js';
import { ConnectionLost, type LoginStream } from './login-stream.js';
import { logIn } from './login.js';
import { describeFailure, KEEP_ALIVE_MS, type ServerAddress } from './server-address.js';
import { ServerRefusal } from './server-link.js';
import type { CancelRequest, StartupMessage } from './startup-packet.js';

/** Where a client goes. */
export interface Destination {
  address: ServerAddress;
  /** The server's name for the database, if it is not the client's. */
  database?: string;
  /** Asked once the server has let the client in. */
  service(): Promise<{ attach(connection: Connection): ConnectionHandler }>;
}

export interface Destinations {
  /** May throw an `SqlError` for the client. */
  find(startup: StartupMessage): Destination;
  readonly servers: readonly ServerAddress[];
}

export interface ListenerOptions {
  destinations: Destinations;
  access: Access;
  logger: Logger;
  maxConnections: number;
  loginTimeoutMs: number;
}

interface Client {
  socket: Socket;
  origin: Origin;
  /** Ends the login or cancel request, with the reason that the client is told. */
  abort: AbortController;
  session?: { handler: ConnectionHandler; server: Socket; address: ServerAddress };
}

/** However low `maxConnections` is, this many sockets may be on their way to a start-up packet or be cancelling. */
const MIN_NEWCOMERS = 100;

/** Accepts clients, logs them in and hands them over. It keeps track of them for cancel requests and for shutdown. */
export class Listener {
  /** May be replaced at any time: logins under way keep the old one. */
  access: Access;

  private readonly servers: Server[] = [];
  /** Those that have sent no start-up message, oldest first. They take no seat, so a full proxy can still cancel. */
  private readonly newcomers = new Set<Client>();
  private readonly seated = new Set<Client>();
  private readonly byCancelKey = new Map<string, Client>();
  private draining?: { done(): void };

  constructor(private readonly options: ListenerOptions) {
    this.access = options.access;
  }

  /** Returns the address with the port that was chosen. `socketMode` gives a Unix socket's permissions. */
  async listen(address: ListenAddress, socketMode = 0o777): Promise<ListenAddress> {
    const server = createServer({ noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEP_ALIVE_MS }, (socket) => {
      if ('path' in address) this.accept(socket, socketMode & 0o077 ? 'socket' : 'private-socket');
      else this.accept(socket, isLoopback(socket.remoteAddress) ? 'loopback' : 'remote');
    });
    this.servers.push(server);
    const bound = await bind(server, address, socketMode);
    server.on('error', (err) => this.options.logger.error({ err }, 'could not accept a connection'));
    return bound;
  }

  /**
   * Refuses new logins, lets each connection finish its transaction, and cuts those that are left after `timeoutMs`.
   * The ports stay open until then, for the sake of cancel requests.
   */
  async close(timeoutMs: number): Promise<void> {
    let timer: NodeJS.Timeout | undefined;
    await new Promise<void>((done) => {
      this.draining = { done };
      timer = setTimeout(done, timeoutMs);
      for (const client of this.seated) {
        if (client.session) client.session.handler.drain();
        else client.abort.abort(shuttingDown());
      }
      if (this.seated.size === 0) done();
    });
    clearTimeout(timer);

    if (this.seated.size > 0) this.options.logger.warn({ connections: this.seated.size }, 'cutting busy connections');
    for (const { socket, session } of [...this.seated, ...this.newcomers]) {
      socket.destroy();
      session?.server.destroy();
    }
    await Promise.all(this.servers.map((server) => new Promise((resolve) => server.close(resolve))));
  }

  private accept(socket: Socket, origin: Origin): void {
    // The oldest gives way, so that sockets which stay silent cannot lock out those that speak at once.
    if (this.newcomers.size >= Math.max(MIN_NEWCOMERS, this.options.maxConnections)) {
      const [oldest] = this.newcomers;
      this.newcomers.delete(oldest);
      oldest.abort.abort(tooManyClients('Too many connections have not begun to log in.'));
    }
    const client: Client = { socket, origin, abort: new AbortController() };
    this.newcomers.add(client);
    socket.once('close', () => {
      // A cancel request goes on even if its sender does not wait.
      if (!this.seated.delete(client)) return;
      if (!client.session) client.abort.abort(new ConnectionLost(socket));
      if (this.seated.size === 0) this.draining?.done();
    });
    void this.serve(client).finally(() => this.newcomers.delete(client));
  }

  private async serve(client: Client): Promise<void> {
    const { socket, abort } = client;
    const { access } = this;
    const who: Record<string, string | undefined> = { client: socket.remoteAddress ?? 'local' };
    const greeting = new Greeting(socket);
    abort.signal.addEventListener('abort', () => greeting.close(this.farewell(abort.signal.reason, greeting, who)));
    const timer = setTimeout(() => abort.abort(timedOut()), this.options.loginTimeoutMs);
    try {
      // Like the server, the proxy offers no TLS on a Unix socket.
      const { client: stream, packet } = await greeting.read(socket.localPort ? access.tls : undefined);
      if (packet.kind === 'cancel') {
        await this.cancel(packet, abort.signal);
        greeting.close();
      } else {
        Object.assign(who, { user: packet.user, database: packet.database });
        await this.admit(client, stream, packet, access);
        this.options.logger.debug(who, 'logged in');
      }
    } catch (error) {
      abort.abort(error);
    } finally {
      clearTimeout(timer);
    }
  }

  private async admit(client: Client, stream: LoginStream, startup: StartupMessage, access: Access): Promise<void> {
    const { destinations, maxConnections } = this.options;
    const { socket, origin, abort } = client;
    if (socket.destroyed) throw new ConnectionLost(stream.socket);
    if (this.draining) throw shuttingDown();
    if (this.seated.size >= maxConnections) throw tooManyClients(`Tidbit's max-connections is ${maxConnections}.`);
    this.newcomers.delete(client);
    this.seated.add(client);

    const destination = destinations.find(startup);
    const { address, database } = destination;
    const login = await logIn({ client: stream, origin, startup, access, address, database, signal: abort.signal });
    const service = await destination.service();
    abort.signal.throwIfAborted();

    const server = login.server.release();
    stream.write(login.ready);
    const { status, cancelKey } = login;
    const processId = cancelKey && cancelKey.length >= 4 ? cancelKey.readInt32BE() : undefined;
    const handler = service.attach({ client: stream.release(), server, user: startup.user, processId, status });
    client.session = { handler, server, address };

    const key = cancelKey?.toString('hex');
    if (key === undefined) return;
    this.byCancelKey.set(key, client);
    socket.once('close', () => this.byCancelKey.delete(key));
  }

  /** Clients hold the server's own keys, so one that is unknown here may belong to another proxy on the same server. */
  private async cancel({ key, packet }: CancelRequest, signal: AbortSignal): Promise<void> {
    const session = this.byCancelKey.get(key.toString('hex'))?.session;
    session?.handler.cancel();
    const route = session && { ip: session.server.remoteAddress, encrypted: session.server instanceof TLSSocket };
    const forward = (address: ServerAddress): Promise<void> =>
      forwardCancel(packet, address, signal, route).catch((error: unknown) =>
        this.options.logger.warn({ reason: describeFailure(error) }, 'could not forward a cancel request'),
      );
    await Promise.all((session ? [session.address] : this.options.destinations.servers).map(forward));
  }

  /** Logs why a login ended, and returns what to tell the client. */
  private farewell(reason: unknown, greeting: Greeting, who: object): Buffer | undefined {
    const { logger } = this.options;
    if (reason instanceof ConnectionLost) {
      if (!greeting.stream?.socket.writable || reason.socket === greeting.stream.socket) {
        logger.debug(who, 'client left before logging in');
        return undefined;
      }
      reason = new SqlError('08006', 'the server closed the connection during the login');
    }
    if (reason instanceof ServerRefusal) {
      logger.info({ ...who, code: reason.code, reason: reason.message }, 'the server refused a login');
      return reason.response;
    }
    if (reason instanceof SqlError) {
      logger.warn({ ...who, code: reason.code, reason: reason.message, ...reason.extra }, 'login refused');
      return encodeError(reason, 'FATAL');
    }
    logger.error({ ...who, err: reason }, 'login failed');
    return encodeError(new SqlError('XX000', 'internal error in Tidbit', { hint: 'See its log.' }), 'FATAL');
  }
}

function shuttingDown(): SqlError {
  return new SqlError('57P03', 'Tidbit is shutting down');
}

function tooManyClients(detail: string): SqlError {
  return new SqlError('53300', 'sorry, too many clients already', { detail });
}

function timedOut(): SqlError {
  return new SqlError('57014', 'canceling authentication due to timeout', {
    detail: "The login took longer than Tidbit's login-timeout.",
  });
}
