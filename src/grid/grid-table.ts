import { parse, type CreateStmt, type PartitionStrategy } from 'libpg-query';
import { ConfigError } from '../config/config-error.js';
import type { GridTable, Strategy } from './grid.js';

const STRATEGIES: Record<PartitionStrategy, Strategy> = {
  PARTITION_STRATEGY_HASH: 'hash',
  PARTITION_STRATEGY_LIST: 'list',
  PARTITION_STRATEGY_RANGE: 'range',
};

/** These rest on an index, and Postgres has none across foreign tables. */
const INDEX_CONSTRAINTS = ['CONSTR_PRIMARY', 'CONSTR_UNIQUE', 'CONSTR_EXCLUSION'];

/** Reads the definition of the partitioned table with Postgres's own grammar. */
export async function parseGridTable(text: string): Promise<GridTable> {
  // On a line of its own, since the text may end with a comment.
  const source = Buffer.from(`${text.trim()}\n;`);
  const { stmts = [] } = await parse(source.toString()).catch((error: Error) => {
    throw new ConfigError(error.message);
  });
  const [{ stmt, stmt_len: end } = {}] = stmts;
  if (stmts.length !== 1 || !stmt || !('CreateStmt' in stmt) || !stmt.CreateStmt.partspec) {
    throw new ConfigError('expected one statement of the form CREATE TABLE … PARTITION BY HASH, LIST or RANGE (…)');
  }
  if (needsIndex(stmt.CreateStmt)) {
    throw new ConfigError(
      'a table with foreign partitions cannot have a key or a unique constraint; put it on the nodes',
    );
  }

  const { relation, partspec } = stmt.CreateStmt;
  const sql = source.toString('utf8', 0, (stmts[0].stmt_location ?? 0) + end!).trimEnd();
  return {
    sql: /--[^\n]*$/.test(sql) ? `${sql}\n` : sql,
    schema: relation!.schemaname,
    name: relation!.relname!,
    strategy: STRATEGIES[partspec.strategy!],
    keyLength: partspec.partParams!.length,
  };
}

function needsIndex({ tableElts = [] }: CreateStmt): boolean {
  return tableElts
    .flatMap((element) => ('ColumnDef' in element ? (element.ColumnDef.constraints ?? []) : [element]))
    .some((element) => 'Constraint' in element && INDEX_CONSTRAINTS.includes(element.Constraint.contype!));
}
