/** What `SHOW tidbit.…` returns. Each report becomes a SELECT of constants, so the server does formats and portals. */
import { setTimeout } from 'node:timers/promises';
import { constant, identifier } from '../../spoof/text.js';
import type { Activity } from '../activity.js';
import type { Catalog } from '../catalog.js';
import type { SessionState } from '../session/session-state.js';

/** How long to wait for the agent to look at the definitions again. It may be the agent that is in trouble. */
const SETTLE_MS = 2000;

export type Cell = string | number | null | undefined;

export interface ReportRow {
  cells: Cell[];
  /** The row is shown only to roles that may read all of these tables. */
  tables?: number[];
}

export interface Report {
  /** Names and SQL types. A `regclass` is given as an oid, and shown as text. */
  columns: Record<string, 'text' | 'int8' | 'float8' | 'regclass'>;
  rows(state: SessionState): ReportRow[] | Promise<ReportRow[]>;
}

export function standardReports(catalog: Catalog, activity: Activity): Map<string, Report> {
  const last: Report = {
    columns: { route: 'text', class: 'text', reason: 'text', hits: 'int8', engine_ms: 'float8' },
    rows: ({ last }) => [
      { cells: [last?.route ?? 'pass', last?.class, last?.reason, last?.hits, last?.engineMs?.toFixed(3)] },
    ],
  };
  const indexes: Report = {
    columns: {
      name: 'text',
      table: 'regclass',
      columns: 'text',
      state: 'text',
      rows: 'int8',
      bytes: 'int8',
      pending: 'int8',
      detail: 'text',
    },
    async rows() {
      await Promise.race([catalog.agent.settle([]), setTimeout(SETTLE_MS, undefined, { ref: false })]);
      return catalog.agent.indexes.map(({ name, tableOid, columns, state, rows, bytes, pending, detail }) => ({
        cells: [name, tableOid, columns.join(', '), state, rows, bytes, pending, detail],
        tables: [tableOid],
      }));
    },
  };
  const stats: Report = {
    columns: { route: 'text', reason: 'text', count: 'int8' },
    rows: () =>
      activity.counters
        .sort((a, b) => b.count - a.count)
        .map(({ route, reason, count }) => ({ cells: [route, reason, count] })),
  };
  return new Map(Object.entries({ last, indexes, stats }));
}

/** The server knows the setting only once it has been set, and takes a reset one for the empty string. */
export const SHOW_MODE_SQL = `SELECT COALESCE(NULLIF(pg_catalog.lower(pg_catalog.current_setting('tidbit.mode', true)), ''), 'auto') AS "tidbit.mode"`;

export function reportSql(columns: Report['columns'], rows: readonly ReportRow[]): string {
  const entries = Object.entries(columns);
  const outputs = entries.map(([name, type], at) => {
    const cast = type === 'regclass' ? 'oid::pg_catalog.regclass::pg_catalog.text' : type;
    return `r.column${at + 2}::pg_catalog.${cast} AS ${identifier(name)}`;
  });
  const mayRead = (oid: number): string =>
    `pg_catalog.has_table_privilege(${oid}::pg_catalog.oid, 'SELECT') AND NOT pg_catalog.row_security_active(${oid}::pg_catalog.oid)`;
  const tuple = (shown: string, cells: Cell[]): string =>
    `(${[shown, ...entries.map((_, at) => constant(cells[at]?.toString()))].join(', ')})`;
  const tuples = rows.map(({ cells, tables = [] }) => tuple(['true', ...tables.map(mayRead)].join(' AND '), cells));
  return `SELECT ${outputs.join(', ')} FROM (VALUES ${tuples.join(', ') || tuple('false', [])}) AS r WHERE r.column1`;
}
