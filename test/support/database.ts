import { randomBytes } from 'node:crypto';
import type pg from 'pg';
import { inject } from 'vitest';
import { connect, queryOnce } from './client.js';

export interface Database {
  name: string;
  port: number;
  url(role?: string): string;
  /** A client with raw text values, which `drop()` closes. */
  connect(role?: string, config?: pg.ClientConfig): Promise<pg.Client>;
  /** Creates a role that can log in, and that `drop()` removes. Its name is returned: all test files share roles. */
  createRole(attributes?: string): Promise<string>;
  drop(): Promise<void>;
}

export interface DatabaseOptions {
  /** The shared server, unless another is given. */
  server?: { port: number };
  /** Further clauses of CREATE DATABASE, such as `ENCODING 'LATIN1'`. */
  clauses?: string;
}

/** The major version of the shared server. */
export function serverVersion(): number {
  return inject('postgres').version;
}

/** Creates a scratch database. */
export async function createDatabase({ server, clauses = '' }: DatabaseOptions = {}): Promise<Database> {
  const { port } = server ?? inject('postgres');
  const name = `test_${randomBytes(6).toString('hex')}`;
  const urlOf = (database: string, role = 'postgres') =>
    `postgres://${encodeURIComponent(role)}@127.0.0.1:${port}/${database}`;
  const administer = (sql: string) => queryOnce(urlOf('postgres'), sql);
  const clients: pg.Client[] = [];
  const roles: string[] = [];

  await administer(`CREATE DATABASE ${name} TEMPLATE template0 ${clauses}`);
  return {
    name,
    port,
    url: (role) => urlOf(name, role),
    async connect(role, config) {
      const client = await connect(urlOf(name, role), config);
      clients.push(client);
      return client;
    },
    async createRole(attributes = '') {
      const role = `role_${randomBytes(6).toString('hex')}`;
      await administer(`CREATE ROLE ${role} LOGIN ${attributes}`);
      roles.push(role);
      return role;
    },
    async drop() {
      await Promise.all(clients.splice(0).map((client) => client.end()));
      await administer(`DROP DATABASE IF EXISTS ${name} WITH (FORCE)`);
      if (roles.length > 0) await administer(`DROP ROLE IF EXISTS ${roles.splice(0).join(', ')}`);
    },
  };
}
