/** Weighs slow statements and the schema against the indexes that there are. */
import { columnTypeOf } from '../types/column-types.js';
import { ROLES, type ColumnUse, type Role, type Scope } from './column-uses.js';
import { estimateBytes } from './memory-estimate.js';
import type { SchemaColumn, SchemaTable } from './schema.js';

/** Postgres scans a smaller table in about a millisecond, so a slow statement on it has another cause. */
export const MIN_ROWS_WITH_STATEMENTS = 10_000;
/** Keys and indexes are weaker evidence. */
export const MIN_ROWS_FOR_SCHEMA = 100_000;

const VERBS: Record<Role, string> = {
  filter: 'filter on',
  join: 'join on',
  group: 'group by',
  sort: 'sort by',
  aggregate: 'aggregate',
};

export interface Advice {
  tableOid: number;
  /** Ready to run through the proxy. */
  statement: string;
  /** The memory that it adds, if the advice before it is taken too. */
  bytes: number;
  source: 'statements' | 'schema';
  /** It names columns and counts, and quotes no statement. */
  reason: string;
}

/** The slow calls of one shape of statement. */
export interface Evidence {
  scopes: Scope[];
  calls: number;
  milliseconds: number;
}

/** What slow statements want of a table and its indexes lack. */
interface Demand {
  roles: Map<SchemaColumn, Set<Role>>;
  evidence: Set<Evidence>;
}

/** The advice that would save the most time comes first. `indexed` has the columns that are indexed already. */
export function adviceFor(
  tables: readonly SchemaTable[],
  indexed: ReadonlyMap<number, ReadonlySet<string>>,
  evidence: readonly Evidence[],
): Advice[] {
  const demands = new Map<SchemaTable, Demand>();
  for (const statement of evidence) {
    for (const [table, uses] of statement.scopes.flatMap((scope) => usesByTable(scope, tables))) {
      for (const { name, role } of uses) {
        const column = table.columns.find((candidate) => candidate.name === name)!;
        const type = columnTypeOf(column.type);
        if (!type || (type.storage === 'terms' && role !== 'filter') || indexed.get(table.oid)?.has(name)) continue;
        const demand: Demand = demands.get(table) ?? { roles: new Map(), evidence: new Set() };
        demand.roles.set(column, (demand.roles.get(column) ?? new Set<Role>()).add(role));
        demand.evidence.add(statement);
        demands.set(table, demand);
      }
    }
  }

  const fromStatements = [...demands]
    .sort(([, a], [, b]) => total(b, 'milliseconds') - total(a, 'milliseconds'))
    .map(([table, demand]) => {
      const first = !indexed.has(table.oid);
      const columns = table.columns.filter((column) => demand.roles.has(column));
      const reason = describeDemand(demand, columns) + (first ? '' : ", which the table's Tidbit indexes lack");
      return advise(table, columns, first, 'statements', reason);
    });
  const fromSchema = tables
    .filter(({ oid, rows, isPartition }) => rows >= MIN_ROWS_FOR_SCHEMA && !isPartition && !indexed.has(oid))
    .flatMap((table) => adviseFromSchema(table, demands.get(table)) ?? []);
  return [...fromStatements, ...fromSchema];
}

/** The client's search path is not known, so a bare name counts for each table that has it. */
function usesByTable({ tables: sources, uses }: Scope, tables: readonly SchemaTable[]): [SchemaTable, ColumnUse[]][] {
  return sources.flatMap(({ schema, name, alias }) =>
    tables
      .filter((table) => table.name === name && (schema ?? table.schema) === table.schema)
      .flatMap((table): [SchemaTable, ColumnUse[]][] => {
        const names = new Set(table.columns.map((column) => column.name));
        const own = uses.filter((use) => (use.qualifier ?? alias) === alias && names.has(use.name));
        return isLookup(table, own) ? [] : [[table, own]];
      }),
  );
}

/** Nothing beats a unique key, whether the value is given or comes from a join that is all that is asked of it. */
function isLookup({ indexes }: SchemaTable, uses: ColumnUse[]): boolean {
  const onlyJoined = uses.every(({ role }) => role === 'join');
  const given = new Set(uses.filter(({ pinned }) => pinned || onlyJoined).map(({ name }) => name));
  return indexes.some(({ unique, columns }) => unique && columns.every((name) => given.has(name)));
}

function total({ evidence }: Demand, figure: 'calls' | 'milliseconds'): number {
  return [...evidence].reduce((sum, statement) => sum + statement[figure], 0);
}

function describeDemand(demand: Demand, columns: SchemaColumn[]): string {
  const uses = ROLES.flatMap((role) => {
    const used = columns.filter((column) => demand.roles.get(column)!.has(role));
    return used.length > 0 ? `${VERBS[role]} ${listOf(used)}` : [];
  });
  const calls = Math.round(total(demand, 'calls'));
  const seconds = (total(demand, 'milliseconds') / 1000).toFixed(2);
  return `Slow statements (${calls.toLocaleString('en-US')} ${calls === 1 ? 'call' : 'calls'}, ${seconds} s) ${uses.join('; ')}`;
}

/** A column that is a unique key by itself is left to its own index. */
function adviseFromSchema(table: SchemaTable, demand: Demand | undefined): Advice | undefined {
  const isKey = ({ name }: SchemaColumn): boolean =>
    table.indexes.some(({ unique, columns }) => unique && columns.length === 1 && columns[0] === name);
  const candidates = table.columns.filter(
    (column) => columnTypeOf(column.type) && !isKey(column) && !demand?.roles.has(column),
  );
  const foreign = candidates.filter(({ inForeignKey }) => inForeignKey);
  const native = candidates.filter(({ name }) => table.indexes.some(({ columns }) => columns.includes(name)));
  const columns = candidates.filter((column) => foreign.includes(column) || native.includes(column));
  if (columns.length === 0) return undefined;
  const facts = [
    `The table has about ${table.rows.toLocaleString('en-US')} rows`,
    ...(foreign.length > 0 ? [`foreign keys on ${listOf(foreign)}`] : []),
    ...(native.length > 0 ? [`indexes on ${listOf(native)}`] : []),
  ];
  return advise(table, columns, demand === undefined, 'schema', facts.join('; '));
}

function advise(
  table: SchemaTable,
  columns: SchemaColumn[],
  first: boolean,
  source: Advice['source'],
  reason: string,
): Advice {
  const guessed = columns.some(({ statistics }) => statistics === null);
  return {
    tableOid: table.oid,
    statement: `CREATE INDEX ON ${table.sql} USING tidbit (${listOf(columns)});`,
    bytes: estimateBytes(table, columns, first),
    source,
    reason: `${reason}.${guessed ? " The memory is a guess: the table is not analysed, or Tidbit's role cannot read it." : ''}`,
  };
}

function listOf(columns: SchemaColumn[]): string {
  return columns.map(({ sql }) => sql).join(', ');
}
