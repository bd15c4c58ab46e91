import type { DuckDBConnection } from '@duckdb/node-api';
import type pg from 'pg';
import { lastStatement } from '../../test/support/client.js';

export const CONTENDERS = {
  postgres: 'Key only',
  btree: 'B-trees',
  duckdb: 'DuckDB',
  pgbouncer: 'PgBouncer',
  tidbit: 'Tidbit',
};

export type ContenderName = keyof typeof CONTENDERS;

export type ByContender<T> = Partial<Record<ContenderName, T>>;

export interface Contender {
  name: ContenderName;
  /** Returns once the client holds every row. */
  run(sql: string): Promise<unknown[][]>;
  /** The route of the last statement, with the reason if it passed. */
  route?(): Promise<string>;
}

export function postgresContender(name: ContenderName, client: pg.Client): Contender {
  return { name, run: async (text) => (await client.query({ text, rowMode: 'array' })).rows };
}

export function tidbitContender(client: pg.Client): Contender {
  return {
    ...postgresContender('tidbit', client),
    async route() {
      const { route, reason } = await lastStatement(client);
      return route === 'pass' ? `pass (${reason})` : route;
    },
  };
}

export function duckdbContender(connection: DuckDBConnection): Contender {
  return { name: 'duckdb', run: async (sql) => (await connection.runAndReadAll(sql)).getRows() };
}
