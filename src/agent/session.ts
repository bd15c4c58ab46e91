import pg from 'pg';
import { CopyOut, type RowHandler } from './copy-out.js';

const CONNECT_MS = 10_000;
/** A connection that owes us an answer and stays silent for this long is taken for cut. */
const SILENCE_MS = 30_000;
/** The same, for statements that may read a whole table before they say anything. */
export const LONG_SILENCE_MS = 3_600_000;

/**
 * Set in each transaction and never for the session, so that a pooler may sit between the agent and the server. The
 * lock time-out is shorter than the deadlock detector's delay: in any conflict, it is the agent that gives way. Commits
 * are flushed, since only then do standbys get them, but do not wait for a standby.
 */
const SETTINGS = Object.entries({
  search_path: 'pg_catalog, pg_temp',
  standard_conforming_strings: 'on',
  client_min_messages: 'error',
  statement_timeout: '0',
  lock_timeout: '100',
  idle_in_transaction_session_timeout: String(2 * SILENCE_MS),
  // A proxy that stalls in the middle of a COPY is not idle, and would keep its lock and its snapshot for good.
  tcp_user_timeout: String(SILENCE_MS),
  synchronous_commit: 'local',
  row_security: 'off',
  synchronize_seqscans: 'off',
  constraint_exclusion: 'off',
  max_parallel_workers_per_gather: '0',
  jit: 'off',
  datestyle: 'ISO',
  intervalstyle: 'postgres',
  timezone: 'UTC',
})
  .map(([name, value]) => `SET LOCAL ${name} = ${value};`)
  .join('');

export type Isolation = 'READ COMMITTED' | 'REPEATABLE READ';

/** One of the agent's connections. Everything goes by the simple protocol, several statements to a round trip. */
export class Session {
  /** The connection has failed, as opposed to being closed by us. */
  lost = false;
  private closed = false;
  private inTransaction = false;
  private settings = SETTINGS;

  private constructor(private readonly client: pg.Client) {
    client.on('error', () => (this.lost ||= !this.closed));
  }

  get usable(): boolean {
    return !this.lost && !this.closed;
  }

  static async connect(config: pg.ClientConfig): Promise<Session> {
    const defaults = { application_name: 'tidbit agent', keepAlive: true, connectionTimeoutMillis: CONNECT_MS };
    const session = new Session(new pg.Client({ ...defaults, ...config }));
    try {
      await session.client.connect();
      const [{ server_encoding }] = await session.query<{ server_encoding: string }>('SHOW server_encoding');
      // Such a server converts nothing, and would refuse to send as UTF-8 what is not.
      if (server_encoding === 'SQL_ASCII') session.settings += 'SET LOCAL client_encoding = SQL_ASCII;';
      return session;
    } catch (error) {
      session.close();
      throw error;
    }
  }

  /** Runs statements, and gives the rows of the last one that has a result. */
  async query<Row>(sql: string, silenceMs = SILENCE_MS): Promise<Row[]> {
    const watchdog = this.watch(silenceMs);
    try {
      const results = [await this.client.query(sql)].flat();
      return (results.findLast(({ fields }) => fields.length > 0)?.rows ?? []) as Row[];
    } catch (error) {
      if (isFatal(error) || !sqlState(error)) this.lost ||= !this.closed;
      throw error;
    } finally {
      clearTimeout(watchdog);
    }
  }

  /** Opens a transaction with these statements. If it is not committed, `reset` ends it. */
  begin<Row>(isolation: Isolation, sql: string, silenceMs?: number): Promise<Row[]> {
    this.inTransaction = true;
    return this.query(`BEGIN ISOLATION LEVEL ${isolation} READ WRITE;${this.settings}${sql}`, silenceMs);
  }

  /** Runs statements whose failure leaves the open transaction usable. */
  async attempt<Row>(sql: string, silenceMs?: number): Promise<Row[]> {
    try {
      return await this.query<Row>(`SAVEPOINT attempt;${sql};RELEASE attempt`, silenceMs);
    } catch (error) {
      if (this.usable) await this.query('ROLLBACK TO attempt; RELEASE attempt');
      throw error;
    }
  }

  async commit<Row>(sql: string): Promise<Row[]> {
    const rows = await this.query<Row>(`${sql};COMMIT`);
    this.inTransaction = false;
    return rows;
  }

  /** Runs statements as a transaction of their own. */
  async call<Row>(sql: string, silenceMs?: number): Promise<Row[]> {
    try {
      const rows = await this.begin<Row>('READ COMMITTED', `${sql};COMMIT`, silenceMs);
      this.inTransaction = false;
      return rows;
    } finally {
      await this.reset();
    }
  }

  /** A cheaper `call`, for a function that only reads and brings its own settings. */
  async peek<Row>(sql: string): Promise<Row[]> {
    this.inTransaction = true;
    const rows = await this.query<Row>(`BEGIN ISOLATION LEVEL READ COMMITTED;${sql};COMMIT`);
    this.inTransaction = false;
    return rows;
  }

  /** Streams the rows of a query in binary format. If `onRow` throws, the connection is closed. */
  async copy(select: string, onRow: RowHandler, silenceMs = SILENCE_MS): Promise<void> {
    const watchdog = this.watch(silenceMs);
    const copy = new CopyOut(`COPY (${select}) TO STDOUT (FORMAT binary)`, onRow, () => watchdog.refresh());
    try {
      this.client.query(copy);
      await copy.done;
    } catch (error) {
      if (isFatal(error)) this.lost = true;
      if (!sqlState(error)) this.close();
      throw error;
    } finally {
      clearTimeout(watchdog);
    }
  }

  /** Rolls back an open transaction. It never rejects. */
  async reset(): Promise<void> {
    if (this.inTransaction && this.usable) await this.query('ROLLBACK').catch(() => this.close());
    this.inTransaction = false;
  }

  /** Whatever is under way fails. */
  close(): void {
    this.closed = true;
    // The client says goodbye if it is idle, and cuts the connection if it is not.
    this.client.end().catch(() => {});
    const { stream } = this.client.connection;
    if (!stream.destroyed) setTimeout(() => stream.destroy(), 1000).unref();
  }

  private watch(silenceMs: number): NodeJS.Timeout {
    const cut = (): unknown => this.client.connection.stream.destroy(new Error('the server does not answer'));
    return setTimeout(cut, silenceMs);
  }
}

/** A string constant that means the same under every setting. */
export function literal(text: string): string {
  return pg.escapeLiteral(text);
}

export function jsonLiteral(value: unknown): string {
  return literal(JSON.stringify(value));
}

/** A constant for an array of numbers or uuids. */
export function arrayLiteral(elements: Iterable<number | string>): string {
  return literal(`{${[...elements].join()}}`);
}

/** The SQLSTATE, if the error has one. */
export function sqlState(error: unknown): string | undefined {
  return error instanceof pg.DatabaseError ? error.code : undefined;
}

export function isLockTimeout(error: unknown): boolean {
  return sqlState(error) === '55P03' || sqlState(error) === '40P01';
}

/** After one of these the server hangs up, though we may not have heard yet. */
function isFatal(error: unknown): boolean {
  return /^(08|57P|25P0[34])/.test(sqlState(error) ?? '');
}

/** Whether the statement itself is at fault, and not the moment, the connection or the server's resources. */
export function isStatementError(error: unknown): boolean {
  const code = sqlState(error);
  return code !== undefined && !/^(08|25|40|53|55|57|58)/.test(code);
}
