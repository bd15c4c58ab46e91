import pg from 'pg';
import { quoteName } from '../spoof/text.js';
import type { Bound, Grid, GridNode, GridTable } from './grid.js';

/** The defaults would ask one node at a time, for 100 rows a round trip, and insert row by row. */
const SERVER_OPTIONS = { async_capable: 'true', fetch_size: '10000', batch_size: '1000' };

const ENABLE_PUSHDOWN = `-- Without this, no aggregate over several nodes is sent to them. It applies to new connections.
DO $$ BEGIN
  EXECUTE format('ALTER DATABASE %I SET enable_partitionwise_aggregate = on', current_database());
END $$;`;

/** A script for psql. Each node's password is a variable, so that psql quotes it and no file holds it. */
export function coordinatorDdl({ table, nodes }: Grid): string {
  const variables = nodes.map((_, position) => `password_${position + 1}`);
  const blocks = [
    `-- Run this on the coordinator, with each node's password in a variable:
--   psql -v ON_ERROR_STOP=1 ${variables.map((variable) => `-v ${variable}=...`).join(' ')} -f FILE`,
    "SET client_encoding = 'UTF8';\nBEGIN;\nCREATE EXTENSION IF NOT EXISTS postgres_fdw;",
    `${table.sql};`,
    ...nodes.map((node, position) => nodeDdl(table, node, variables[position])),
    ENABLE_PUSHDOWN,
    'COMMIT;',
    `-- Autovacuum never analyses foreign tables. This also tries each node's address and password.
ANALYZE ${inSchemaOf(table, table.name)};`,
  ];
  return `${blocks.join('\n\n')}\n`;
}

function nodeDdl(table: GridTable, { name, partition, connection, remote, bound }: GridNode, variable: string): string {
  const { user, ...address } = connection;
  const server = quoteName(name);
  return `CREATE SERVER ${server} FOREIGN DATA WRAPPER postgres_fdw OPTIONS (
  ${options(address).join(', ')},
  ${options(SERVER_OPTIONS).join(', ')});
CREATE USER MAPPING FOR CURRENT_USER SERVER ${server}
  OPTIONS (${[...options({ user }), `password :'${variable}'`].join(', ')});
CREATE FOREIGN TABLE ${inSchemaOf(table, partition)} PARTITION OF ${inSchemaOf(table, table.name)}
  ${boundClause(bound, table)}
  SERVER ${server} OPTIONS (${options({ schema_name: remote.schema, table_name: remote.table }).join(', ')});`;
}

function boundClause(bound: Bound, { keyLength }: GridTable): string {
  const list = (values: string[]): string => values.map(literal).join(', ');
  const end = (values: string[] | undefined, open: string): string =>
    values ? list(values) : Array<string>(keyLength).fill(open).join(', ');
  switch (bound.kind) {
    case 'hash':
      return `FOR VALUES WITH (MODULUS ${bound.modulus}, REMAINDER ${bound.remainder})`;
    case 'list':
      return `FOR VALUES IN (${list(bound.values)})`;
    case 'range':
      return `FOR VALUES FROM (${end(bound.from, 'MINVALUE')}) TO (${end(bound.to, 'MAXVALUE')})`;
    case 'default':
      return 'DEFAULT';
  }
}

function options(values: Record<string, string | undefined>): string[] {
  return Object.entries(values).flatMap(([name, value]) => (value === undefined ? [] : `${name} ${literal(value)}`));
}

function inSchemaOf({ schema }: GridTable, name: string): string {
  return schema === undefined ? quoteName(name) : `${quoteName(schema)}.${quoteName(name)}`;
}

function literal(text: string): string {
  return pg.escapeLiteral(text).trimStart();
}
