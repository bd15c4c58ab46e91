import { createHmac, randomBytes } from 'node:crypto';
import { SqlError } from '../wire/sql-error.js';
import { ProxyConnection, type Door, type Login } from './proxy-connection.js';
import { untilAborted } from './until-aborted.js';

/** A login serves new requests for this long. That is also how long an old password, or an old rule, still works. */
const LOGIN_LIFETIME_MS = 5000;

interface Pooled {
  connection: ProxyConnection;
  key: string;
  expires: number;
}

/** At most `size` connections for all callers together. One is reused only by a caller with the very same login. */
export class ConnectionPool {
  /** Oldest first. */
  private readonly idle = new Map<Pooled, NodeJS.Timeout>();
  /** In order of arrival. */
  private readonly waiting = new Set<() => void>();
  private readonly secret = randomBytes(32);
  private seatsTaken = 0;
  private closed = false;

  constructor(
    private readonly door: () => Door,
    private readonly size: number,
    private readonly timeoutMs: number,
  ) {}

  /** Lends a connection that is in a read-only transaction. If `signal` aborts, its statement is cancelled. */
  async use(login: Login, signal: AbortSignal, work: (connection: ProxyConnection) => Promise<void>): Promise<void> {
    await this.takeSeat(signal);
    let pooled: Pooled | undefined;
    try {
      pooled = await this.open(login, signal);
      await untilAborted(signal, work(pooled.connection));
    } finally {
      if (pooled && signal.aborted) pooled.connection.usable = false;
      // The caller does not wait for this.
      void this.release(pooled);
    }
  }

  close(): void {
    this.closed = true;
    for (const pooled of this.idle.keys()) this.evict(pooled);
  }

  private async takeSeat(signal: AbortSignal): Promise<void> {
    signal.throwIfAborted();
    if (this.seatsTaken < this.size) return void this.seatsTaken++;
    await new Promise<void>((resolve, reject) => {
      this.waiting.add(resolve);
      signal.addEventListener('abort', () => {
        const hint = 'Try again, or raise http-query-connections.';
        if (this.waiting.delete(resolve)) reject(new SqlError('53300', 'all connections are busy', { hint }));
      });
    });
  }

  private async open(login: Login, signal: AbortSignal): Promise<Pooled> {
    const { database, user, password, origin } = login;
    const identity = JSON.stringify([database.name, user, password, origin]);
    const key = createHmac('sha256', this.secret).update(identity).digest('hex');

    const spare = [...this.idle.keys()].findLast((pooled) => pooled.key === key);
    if (spare) {
      this.withdraw(spare);
      try {
        await untilAborted(signal, spare.connection.begin());
        return spare;
      } catch {
        // It was cut while it was idle, and a new one may do better.
        await spare.connection.close();
        signal.throwIfAborted();
      }
    }

    const [oldest] = this.idle.keys();
    if (this.seatsTaken + this.idle.size > this.size) this.evict(oldest);
    const expires = performance.now() + LOGIN_LIFETIME_MS;
    const connection = new ProxyConnection(this.door(), login);
    try {
      await untilAborted(signal, connection.logIn(this.timeoutMs));
      await untilAborted(signal, connection.begin());
      return { connection, key, expires };
    } catch (error) {
      await connection.close();
      throw error;
    }
  }

  private async release(pooled?: Pooled): Promise<void> {
    if (pooled) {
      await pooled.connection.reset();
      const left = pooled.expires - performance.now();
      const evict = (): void => this.evict(pooled);
      if (pooled.connection.usable && left > 0 && !this.closed) this.idle.set(pooled, setTimeout(evict, left));
      else await pooled.connection.close();
    }
    const [next] = this.waiting;
    if (this.waiting.delete(next)) next();
    else this.seatsTaken--;
  }

  private withdraw(pooled: Pooled): void {
    clearTimeout(this.idle.get(pooled));
    this.idle.delete(pooled);
  }

  private evict(pooled: Pooled): void {
    this.withdraw(pooled);
    void pooled.connection.close();
  }
}
