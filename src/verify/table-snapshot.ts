import pg from 'pg';
import type { Lease } from '../agent/agent.js';
import type { IndexedColumn } from '../agent/catalog.js';
import { readLayout, type LayoutColumn } from '../agent/layout.js';
import type { Session } from '../agent/session.js';
import { checkSources, selectValues } from '../agent/statements.js';
import { decodeTids } from '../types/tid.js';

/** A table under one snapshot. At every ctid that is not `dirty`, the generation must have the same row. */
export interface TableSnapshot {
  /** In the generation's order. */
  columns: LayoutColumn[];
  dirty: Float64Array;
  /** A FROM item with the rows that are not dirty. It has `ctid`, and each column under its `columnAlias`. */
  from: string;
}

export function columnAlias(column: number): string {
  return `c${column}`;
}

export function labelOf({ name, spellings = [] }: IndexedColumn): string {
  return name ?? spellings[0];
}

/**
 * Opens a transaction, which the caller ends, and has the guard tie it to the generation. The table is read as the
 * agent reads it, after the same checks, so that nothing a user wrote runs as the proxy's role.
 */
export async function takeSnapshot(
  session: Session,
  lease: Lease,
  limits: { marks: number; milliseconds: number },
): Promise<TableSnapshot> {
  const { oid, schema, name } = lease.table;
  const table = `${pg.escapeIdentifier(schema)}.${pg.escapeIdentifier(name)}`;
  const dirtySql = `tidbit.dirty(${oid}::oid::regclass, '${lease.id}', ${limits.marks})`;
  const [{ dirty }] = await session.begin<{ dirty: string }>(
    'REPEATABLE READ',
    `SET LOCAL statement_timeout = ${limits.milliseconds};
    SET LOCAL idle_in_transaction_session_timeout = ${limits.milliseconds};
    LOCK TABLE ${table} IN ACCESS SHARE MODE;
    SELECT ${checkSources(new Map([[table, oid]]))}, encode(array_send(${dirtySql}), 'hex') AS dirty`,
  );
  const layout = await readLayout(session, { table: oid, readAt: performance.now() });
  const columns = lease.table.columns.map((wanted) => {
    const column = layout.columns.find(({ facts }) => isSameColumn(facts, wanted));
    if (column) return column;
    throw new Error('the definitions have changed');
  });

  const ctids = decodeTids(Buffer.from(dirty, 'hex'));
  // The planner hashes a set that it takes for small, and it cannot see into the inner SELECT.
  const where = ctids.length > 0 ? `ctid NOT IN (SELECT unnest((SELECT ${dirtySql})))` : undefined;
  const rows = selectValues(layout.shape, columns, [{ from: layout.shape.sql, where }], ['ctid']);
  const aliases = ['ctid', ...columns.map((_, column) => columnAlias(column))];
  return { columns, dirty: ctids, from: `(${rows}) clean (${aliases.join()})` };
}

function isSameColumn(a: IndexedColumn, b: IndexedColumn): boolean {
  return a.name === b.name && (a.spellings?.some((spelling) => b.spellings?.includes(spelling)) ?? true);
}
