/** Questions about a connection that only its server can answer. */
import { MODES } from '../../spoof/commands.js';
import { encodeArray } from '../../types/array.js';
import { Oid } from '../../types/oid.js';
import { Arguments } from './arguments.js';
import type { Attempt } from './attempt.js';
import type { Meaning, Policy } from './connection-facts.js';

const POLICY = `
  SELECT pg_catalog.current_setting('tidbit.mode', true), pg_catalog.current_setting('transaction_isolation'),
  pg_catalog.pg_backend_pid()`;

const MEANINGS = `
  SELECT c.oid, pg_catalog.has_table_privilege(c.oid, 'SELECT') AND NOT pg_catalog.row_security_active(c.oid),
    c.relkind OPERATOR(pg_catalog.=) ANY ('{r,p}'),
    CASE WHEN c.relkind OPERATOR(pg_catalog.=) 'r' AND NOT c.relhassubclass THEN c.relpages END,
    pg_catalog.current_schemas(true)::pg_catalog.text, current_user
  FROM pg_catalog.unnest($1) WITH ORDINALITY AS n (name, position)
  LEFT JOIN LATERAL (
    SELECT * FROM pg_catalog.pg_class WHERE oid OPERATOR(pg_catalog.=) pg_catalog.to_regclass(n.name) OFFSET 0
  ) AS c ON true
  ORDER BY n.position`;

/** It cannot fail, and needs no savepoint. With `alone`, it is followed by a Sync. */
export async function askPolicy(attempt: Attempt, alone: boolean): Promise<Policy> {
  const [[mode, isolation, processId]] = await attempt.askSafely(POLICY, alone);
  const text = mode?.toString('latin1').toLowerCase();
  return {
    // A value that is not a mode can come from set_config() or a role's defaults.
    mode: MODES.find((known) => known === text) ?? (text ? 'off' : 'auto'),
    isolation: isolation?.toString('latin1').replace('uncommitted', 'committed') as Policy['isolation'],
    processId: Number(processId?.toString('latin1')),
  };
}

export async function askMeanings(attempt: Attempt, names: readonly string[]): Promise<Meaning[]> {
  const args = new Arguments();
  const items = names.map((name) => Buffer.from(name));
  args.binary(Oid.textArray, encodeArray(Oid.text, items));
  const rows = await attempt.ask({ sql: MEANINGS, args, reusable: true });
  return rows.map(([oid, readable, isTable, pages, searchPath, role]) => ({
    oid: oid?.readUInt32BE() ?? 0,
    readable: readable?.[0] === 1,
    isTable: isTable?.[0] === 1,
    pages: pages?.readInt32BE(),
    role: role?.toString() ?? '',
    searchPath: searchPath?.toString('latin1') ?? '',
  }));
}
