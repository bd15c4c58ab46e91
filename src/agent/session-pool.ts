import type { ClientConfig } from 'pg';
import { Session, sqlState } from './session.js';
import { describeError, Setback } from './setback.js';

const IDLE_MS = 10_000;

/** At most `size` connections, opened on demand and closed when idle. Callers are served in order. */
export class SessionPool {
  private readonly idle = new Map<Session, NodeJS.Timeout>();
  private readonly busy = new Set<Session>();
  private readonly waiting: (() => void)[] = [];
  private closed = false;

  constructor(
    private readonly config: ClientConfig,
    private free: number,
  ) {}

  /** Lends a session, and rolls back what `work` leaves open. Trouble with the connection becomes a `Setback`. */
  async use<Result>(work: (session: Session) => Promise<Result>): Promise<Result> {
    if (this.free > 0) this.free--;
    else await new Promise<void>((resolve) => this.waiting.push(resolve));

    let session: Session | undefined;
    try {
      session = this.takeIdle() ?? (await this.connect());
      this.busy.add(session);
      return await work(session);
    } catch (error) {
      if (session && !session.lost) throw error;
      const cause = describeError(error) || sqlState(error);
      throw new Setback('unreachable', `cannot reach the database: ${cause}`);
    } finally {
      if (session) await this.takeBack(session);
      const next = this.waiting.shift();
      if (next) next();
      else this.free++;
    }
  }

  /** Runs statements as a transaction of their own. */
  call<Row>(sql: string, silenceMs?: number): Promise<Row[]> {
    return this.use((session) => session.call<Row>(sql, silenceMs));
  }

  close(): void {
    this.closed = true;
    for (const session of [...this.idle.keys(), ...this.busy]) this.discard(session);
  }

  private async connect(): Promise<Session> {
    const session = this.closed ? undefined : await Session.connect(this.config);
    if (session && !this.closed) return session;
    session?.close();
    throw new Error('the agent is shutting down');
  }

  private takeIdle(): Session | undefined {
    for (const [session, timer] of [...this.idle].reverse()) {
      clearTimeout(timer);
      this.idle.delete(session);
      if (session.usable) return session;
      session.close();
    }
    return undefined;
  }

  private async takeBack(session: Session): Promise<void> {
    await session.reset();
    this.busy.delete(session);
    if (!session.usable) return session.close();
    this.idle.set(
      session,
      setTimeout(() => this.discard(session), IDLE_MS),
    );
  }

  private discard(session: Session): void {
    clearTimeout(this.idle.get(session));
    this.idle.delete(session);
    session.close();
  }
}
