import { setImmediate as nextTurn } from 'node:timers/promises';
import type pg from 'pg';
import type { Logger } from 'pino';
import { Session } from '../agent/session.js';
import type { Report } from '../router/commands/reports.js';
import { describeFailure } from '../wire/login/server-address.js';
import { SqlError } from '../wire/sql-error.js';
import { adviceFor, MIN_ROWS_FOR_SCHEMA, MIN_ROWS_WITH_STATEMENTS, type Advice, type Evidence } from './advice.js';
import { scopesOf, type Scope } from './column-uses.js';
import { readIndexedColumns, readTables, visibleAuthors } from './schema.js';
import { SlowStatements, type SlowStatement } from './slow-statements.js';

/** Suggests indexes for one database. It holds a connection only while it is asked. */
export class Advisor {
  readonly slowStatements = new SlowStatements();
  private readonly scopes = new WeakMap<SlowStatement, Scope[]>();
  private queue: Promise<unknown> = Promise.resolve();

  constructor(private readonly connection: pg.ClientConfig) {}

  /** Given a `viewer`, it draws only on the statements which that role may know of. */
  advise(viewer?: string): Promise<Advice[]> {
    // Any client can ask, and all of them together must cost the server one connection.
    const advice = this.queue.then(() => this.consult(viewer));
    this.queue = advice.catch(() => {});
    return advice;
  }

  /** `SHOW tidbit.advice`. */
  report(logger: Logger): Report {
    return {
      columns: { table: 'regclass', statement: 'text', bytes: 'int8', source: 'text', reason: 'text' },
      rows: async ({ user }) => {
        try {
          return (await this.advise(user)).map(({ tableOid, statement, bytes, source, reason }) => ({
            cells: [tableOid, statement, bytes, source, reason],
            tables: [tableOid],
          }));
        } catch (error) {
          logger.warn({ reason: describeFailure(error) }, 'could not advise');
          throw new SqlError('58000', 'the advisor could not read the catalog', { hint: "The proxy's log says why." });
        }
      },
    };
  }

  private async consult(viewer?: string): Promise<Advice[]> {
    const session = await Session.connect(structuredClone(this.connection));
    try {
      const evidence = await this.gather(session, viewer);
      const names = evidence.flatMap(({ scopes }) => scopes.flatMap(({ tables }) => tables.map(({ name }) => name)));
      const tables = await readTables(session, {
        minRows: MIN_ROWS_FOR_SCHEMA,
        minNamedRows: MIN_ROWS_WITH_STATEMENTS,
        names: [...new Set(names)],
      });
      return adviceFor(tables, await readIndexedColumns(session), evidence);
    } finally {
      session.close();
    }
  }

  private async gather(session: Session, viewer?: string): Promise<Evidence[]> {
    const statements = this.slowStatements.all();
    const authors = [...new Set(statements.map(({ user }) => user))];
    const visible = viewer === undefined ? new Set(authors) : await visibleAuthors(session, viewer, authors);
    const evidence: Evidence[] = [];
    for (const statement of statements.filter(({ user }) => visible.has(user))) {
      if (!this.scopes.has(statement)) {
        // This thread also relays every client's bytes.
        await nextTurn();
        this.scopes.set(statement, scopesOf(statement.sql));
      }
      evidence.push({
        scopes: this.scopes.get(statement)!,
        calls: statement.calls,
        milliseconds: statement.milliseconds,
      });
    }
    return evidence;
  }
}
