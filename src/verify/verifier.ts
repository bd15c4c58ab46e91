import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';
import type { Agent, Lease } from '../agent/agent.js';
import { RowDecoder } from '../agent/row-decoder.js';
import { literal, Session, sqlState } from '../agent/session.js';
import { describeError, Setback } from '../agent/setback.js';
import type { Report, ReportRow } from '../router/commands/reports.js';
import { SqlError } from '../wire/sql-error.js';
import { compare, type Difference, type Rows } from './comparison.js';
import { hashColumn } from './fingerprints.js';
import type { ReadableEngine } from './readable-engine.js';
import { labelOf, takeSnapshot, type TableSnapshot } from './table-snapshot.js';

const LIMITS = { marks: 100_000, milliseconds: 6 * 3_600_000 };
/** Rows are hashed on the thread that serves the clients, so only a few at a time. */
const BATCH_ROWS = 4096;
/** How often to wait for an index that is behind its table, or for a lock. */
const RETRIES = { times: 20, pauseMs: 250 };

/** Compares whole indexes with their tables, one at a time, on a connection of its own. */
export class Verifier {
  private queue: Promise<unknown> = Promise.resolve();
  private session?: Session;
  private closed = false;

  constructor(
    private readonly agent: Agent,
    private readonly engine: ReadableEngine,
    private readonly connection: pg.ClientConfig,
  ) {}

  /** SHOW takes no argument. So `SHOW tidbit.verify` lists a further SHOW for each table, which does the work. */
  addReports(reports: Map<string, Report>): void {
    const list = (): ReportRow[] => {
      for (const topic of reports.keys()) if (topic.startsWith('verify_')) reports.delete(topic);
      return this.agent.indexes.map(({ name, schema, tableOid }) => {
        reports.set(`verify_${tableOid}`, this.report(tableOid));
        return { cells: [schema, name, tableOid, `SHOW tidbit.verify_${tableOid}`], tables: [tableOid] };
      });
    };
    reports.set('verify', {
      columns: { schema: 'text', name: 'text', table: 'regclass', statement: 'text' },
      rows: list,
    });
  }

  close(): void {
    this.closed = true;
    this.session?.close();
  }

  private report(table: number): Report {
    return {
      columns: { rows: 'int8', differing: 'int8', ctid: 'text', difference: 'text' },
      rows: ({ user }) => {
        const rows = this.queue.then(() => this.verify(table, user));
        this.queue = rows.catch(() => {});
        return rows;
      },
    };
  }

  private async verify(table: number, user: string): Promise<ReportRow[]> {
    try {
      const config = { ...structuredClone(this.connection), application_name: 'tidbit verify' };
      const session = (this.session = await Session.connect(config));
      if (this.closed) throw new Error('the proxy is shutting down');
      await checkRights(session, table, user);
      for (let retries = RETRIES.times; ; retries--) {
        try {
          return await this.attempt(session, table);
        } catch (error) {
          const passing = /^TB00[15]$/.test(sqlState(error) ?? '') || Setback.from(error).state === 'building';
          if (!passing || retries === 0) throw error;
          await sleep(RETRIES.pauseMs);
        }
      }
    } catch (error) {
      if (error instanceof SqlError) throw error;
      throw new SqlError('55000', 'could not verify the index', { detail: describeError(error) });
    } finally {
      this.session?.close();
    }
  }

  private async attempt(session: Session, table: number): Promise<ReportRow[]> {
    const lease = this.agent.lease(table);
    if (!lease) {
      const { state = 'gone', detail } = this.agent.indexes.find(({ tableOid }) => tableOid === table) ?? {};
      throw new Error(`it is not ready (${[state, detail].filter(Boolean).join(': ')})`);
    }
    try {
      const snapshot = await takeSnapshot(session, lease, LIMITS);
      const { rows, differing, examples } = await compare(tableRows(session, snapshot), async (take) => {
        for await (const group of this.engine.rowsOf(lease.handle, snapshot.dirty)) {
          if (this.closed) throw new Error('the proxy is shutting down');
          take(group);
        }
      });
      const details = examples.length > 0 ? examples.map((example) => describe(example, lease)) : [[]];
      return details.map((detail) => ({ cells: [rows, differing, ...detail], tables: [table] }));
    } finally {
      lease.release();
      await session.reset();
    }
  }
}

async function checkRights(session: Session, table: number, user: string): Promise<void> {
  const allowed = await session.call(`
    SELECT 1 FROM pg_class c, pg_roles r WHERE c.oid = ${table} AND r.rolname = ${literal(user)}
      AND (pg_has_role(r.oid, c.relowner, 'USAGE') OR pg_has_role(r.oid, current_user, 'USAGE'))`);
  if (allowed.length === 0) throw new SqlError('42501', "must be the table's owner or the proxy's role to verify");
}

function tableRows(session: Session, { columns, from }: TableSnapshot): Rows {
  return async (take) => {
    const decoder = new RowDecoder(
      columns.map(({ type }) => type),
      (_part, { ctids, columns, rows }) =>
        take({ ctids: ctids.subarray(0, rows), columns: columns.map((column) => hashColumn(column, rows)) }),
    );
    let rows = 0;
    const onRow: RowDecoder['row'] = (buffer, view, start) => {
      decoder.row(buffer, view, start);
      if (++rows % BATCH_ROWS === 0) decoder.flush();
    };
    await session.copy(`SELECT * FROM ${from}`, onRow, LIMITS.milliseconds);
    decoder.flush();
  };
}

function describe(difference: Difference, { table }: Lease): [ctid: string, difference: string] {
  const ctid = `(${Math.floor(difference.ctid / 65536)},${difference.ctid % 65536})`;
  if (difference.kind !== 'wrong') {
    return [ctid, difference.kind === 'missing' ? 'missing from the index' : 'only in the index'];
  }
  return [ctid, `wrong value of ${difference.columns.map((column) => labelOf(table.columns[column])).join(', ')}`];
}
