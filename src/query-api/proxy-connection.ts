import { connect } from 'node:net';
import { dirname } from 'node:path';
import type { Duplex } from 'node:stream';
import pg from 'pg';
import { serialize } from 'pg-protocol';
import type { DatabaseConfig } from '../config/config.js';
import { checkPasswordless, type Access } from '../wire/login/access.js';
import type { ListenAddress } from '../wire/login/bind.js';
import { SqlError } from '../wire/sql-error.js';
import type { Caller } from './caller.js';
import type { Column, Row } from './formats.js';
import { PORTAL, PortalRun } from './portal-run.js';
import type { Parameter } from './query-request.js';

/** How long a cancel request or a reset may take before the connection is simply cut. */
const PATIENCE_MS = 2000;

/** The proxy's own listener, and the rules of its logins. */
export interface Door {
  address: ListenAddress;
  access: Access;
}

export interface Login extends Caller {
  database: DatabaseConfig;
}

/** A caller's connection to the proxy's own listener. The router sees it as it does any other client. */
export class ProxyConnection {
  /** Cleared for good once the connection has failed, or is in a state that is not known. */
  usable = true;
  private readonly client: pg.Client;
  private gavePassword = false;
  private busy = false;
  private timeoutMs = 0;

  constructor(
    private readonly door: Door,
    private readonly login: Login,
  ) {
    const { address, access } = door;
    this.client = new pg.Client({
      ...('path' in address ? { host: dirname(address.path), port: Number(address.path.split('.').at(-1)) } : address),
      // The other end is this very process, so there is nothing to verify.
      ssl: access.requireTls && 'port' in address && { rejectUnauthorized: false },
      database: login.database.name,
      user: login.user,
      // As a function, it also keeps node-postgres from falling back on the proxy's own password.
      password: () => {
        this.gavePassword = true;
        if (login.password === '') throw new SqlError('28P01', `no password was given for user "${login.user}"`);
        return login.password;
      },
      application_name: 'tidbit query API',
      // These variables are meant for the proxy's own role, and node-postgres reads them unless it is given a value.
      ...{ options: process.env.PGOPTIONS && ' ', sslnegotiation: 'postgres' as const },
    });
    this.client.on('error', () => (this.usable = false));
  }

  get socket(): Duplex {
    return this.client.connection.stream;
  }

  /** The listener takes every such connection for a local one, so the rule for the real caller is applied here. */
  async logIn(timeoutMs: number): Promise<void> {
    const { origin, database, user } = this.login;
    await this.run(this.client.connect());
    if (!this.gavePassword) checkPasswordless(this.door.access, origin, database.upstream.address, user);

    const { rows } = await this.run(
      this.client.query<{ setting: string }>(
        `SELECT setting FROM pg_catalog.pg_settings WHERE name = 'statement_timeout'`,
      ),
    );
    this.timeoutMs = Math.min(Number(rows[0].setting) || Infinity, timeoutMs);
  }

  /** The server's time-out backs up a cancel request, which does nothing if it overtakes its statement. */
  async begin(): Promise<void> {
    await this.run(this.client.query(`BEGIN READ ONLY; SET LOCAL statement_timeout = ${this.timeoutMs}`));
  }

  /** Starts a statement and returns its first rows. `more` says whether to call `readRest`. */
  async start(
    sql: string,
    params: Parameter[],
    maxRows: number,
  ): Promise<{ columns: Column[]; rows: Row[]; more: boolean }> {
    const rows: Row[] = [];
    const opening = [
      serialize.parse({ text: sql }),
      serialize.bind({ portal: PORTAL, values: params.map(textOf) }),
      serialize.describe({ type: 'P', name: PORTAL }),
    ];
    const run = this.client.query(new PortalRun(opening, maxRows, (row) => rows.push(row)));
    await this.run(run.done);
    return { columns: run.columns, rows, more: run.suspended };
  }

  async lastRoute(): Promise<{ route: string; reason: string | null }> {
    return (await this.run(this.client.query<{ route: string; reason: string | null }>('SHOW tidbit.last'))).rows[0];
  }

  /** Pausing `socket` holds the rows back. */
  readRest(onRow: (row: Row) => void): Promise<void> {
    return this.run(this.client.query(new PortalRun([], 0, onRow)).done);
  }

  /**
   * Leaves nothing of a request behind, or else clears `usable`. Nothing is ever committed, so even a statement that
   * made its transaction writable, as it can before PostgreSQL 16, changes no row.
   */
  async reset(): Promise<void> {
    if (this.busy) this.usable = false;
    if (!this.usable) return;
    const watchdog = setTimeout(() => this.socket.destroy(), PATIENCE_MS);
    try {
      this.socket.resume();
      await this.client.query('ROLLBACK');
      await this.client.query('DISCARD ALL');
    } catch {
      this.usable = false;
    } finally {
      clearTimeout(watchdog);
    }
  }

  /** Cancels whatever is under way. It never rejects. */
  async close(): Promise<void> {
    this.usable = false;
    const { processID, secretKey } = this.client as unknown as { processID: number | null; secretKey: number };
    if (this.busy && processID !== null) {
      this.socket.pause();
      const messenger = connect(this.door.address).setTimeout(PATIENCE_MS, () => messenger.destroy());
      messenger.on('error', () => {}).write(serialize.cancel(processID, secretKey));
      await new Promise((resolve) => messenger.resume().once('close', resolve));
    }
    if (!this.busy && this.socket.writable) this.socket.end(serialize.end(), () => this.socket.destroy());
    else this.socket.destroy();
  }

  private async run<T>(work: Promise<T>): Promise<T> {
    this.busy = true;
    try {
      return await work;
    } catch (cause) {
      if (cause instanceof pg.DatabaseError || cause instanceof SqlError) throw cause;
      this.usable = false;
      throw new SqlError('08006', 'the connection to the database was lost');
    } finally {
      this.busy = false;
    }
  }
}

function textOf(value: Parameter): string | null {
  if (!Array.isArray(value)) return value;
  const element = (one: Parameter): string =>
    typeof one === 'string' ? `"${one.replace(/["\\]/g, '\\$&')}"` : (textOf(one) ?? 'NULL');
  return `{${value.map(element).join()}}`;
}
