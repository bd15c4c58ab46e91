/** The SQL by which the agent reads users' tables. */
import type { Ctid } from '../engine/query.js';
import { arrayLiteral, literal } from './session.js';
import type { TableShape } from './table-shape.js';

export interface Source {
  from: string;
  where?: string;
}

/** Selects some system columns and then the values of an index, from the union of the sources. */
export function selectValues(
  shape: TableShape,
  columns: readonly { sql: string; inputs: number[] }[],
  sources: readonly Source[],
  system: readonly ('tableoid' | 'ctid')[],
): string {
  // Expressions see base types, as they did when they were checked, so that no domain's constraint can run.
  const inputs = [...new Set(columns.flatMap((column) => column.inputs))]
    .map((number) => shape.columns[number])
    .map(({ sql, base }) => (base === null ? sql : `${sql}::${base} AS ${sql}`));
  const branches = sources.map(({ from, where = 'true' }) => {
    const only = from === shape.sql && shape.members.length > 0 ? '' : 'ONLY';
    return `SELECT ${[...system, ...inputs].join()} FROM ${only} ${from} WHERE ${where}`;
  });
  return `SELECT ${[...system, ...columns.map(({ sql }) => sql)].join()} FROM (${branches.join(' UNION ALL ')}) source`;
}

export function atCtids(ctids: Iterable<Ctid>): string {
  const elements = Array.from(ctids, (ctid) => `"(${Math.floor(ctid / 65536)},${ctid % 65536})"`);
  return `ctid = ANY ('{${elements.join()}}')`;
}

export function inParts(oids: Iterable<number>): string {
  return `tableoid = ANY (${arrayLiteral(oids)})`;
}

/** An expression that fails unless the names still mean these tables. */
export function checkSources(tables: ReadonlyMap<string, number>): string {
  const names = [...tables.keys()].map(literal).join();
  return `tidbit.check_sources(ARRAY[${names}]::regclass[], ${arrayLiteral(tables.values())})`;
}
