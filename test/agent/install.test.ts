import { afterEach, beforeEach, expect, test } from 'vitest';
import { uninstall } from '../../src/agent/uninstall.js';
import { createDatabase, type Database } from '../support/database.js';
import { until } from '../support/until.js';
import { createIndex, Host } from './rig.js';

let database: Database;
let role: string;
const hosts: Host[] = [];

async function open(url = database.url(role), install = true): Promise<Host> {
  const host = await Host.open(url, { install });
  hosts.push(host);
  return host;
}

async function prepare(clauses?: string): Promise<void> {
  database = await createDatabase({ clauses });
  role = await database.createRole();
  const admin = await database.connect();
  await admin.query(`GRANT CREATE ON DATABASE ${database.name} TO ${role}; GRANT ALL ON SCHEMA public TO PUBLIC`);
}

beforeEach(() => prepare());
afterEach(async () => {
  await Promise.all(hosts.splice(0).map((host) => host.close()));
  await database.drop();
});

test('proxies that start together install once, whatever the defaults of their role', async () => {
  const admin = await database.connect();
  await admin.query(`ALTER DEFAULT PRIVILEGES FOR ROLE ${role} GRANT ALL ON TABLES TO PUBLIC;
    ALTER DEFAULT PRIVILEGES FOR ROLE ${role} REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC;
    ALTER ROLE ${role} SET default_transaction_isolation = serializable;
    ALTER ROLE ${role} SET default_transaction_read_only = on;
    ALTER ROLE ${role} SET standard_conforming_strings = off;
    SET client_min_messages = error; CREATE PUBLICATION everything FOR ALL TABLES`);
  const both = await Promise.all([open(), open()]);
  const user = await database.connect(await database.createRole());
  await user.query(`CREATE TABLE t AS SELECT 'a\\b' AS s; GRANT SELECT ON t TO PUBLIC`);
  await createIndex(user, 'ix', 't', [`replace(s, '\\', '''')`]);
  await user.query(`INSERT INTO t VALUES ('c')`);
  for (const host of both) await host.current(user);
  expect(both.flatMap(({ logs }) => logs.filter(({ level }) => level >= 40))).toEqual([]);
  await expect(user.query('DELETE FROM tidbit.mark')).rejects.toMatchObject({ code: '42501' });
  await admin.query('DELETE FROM tidbit.mark; DELETE FROM tidbit.generation; DELETE FROM tidbit.proxy');
});

test('installs only when asked, and leaves a half-restored schema alone', async () => {
  const { agent, logs } = await open(undefined, false);
  const client = await database.connect(role);
  await client.query('CREATE SCHEMA tidbit');
  await agent.settle([]);
  await client.query('DROP SCHEMA tidbit');
  await (await open()).close();
  await until(() => agent.names.immutableFunctions.length > 0);
  expect(logs.filter(({ level }) => level >= 40)).toEqual([]);

  await client.query('DROP INDEX tidbit.mark_part_xid; REVOKE USAGE ON SCHEMA tidbit FROM PUBLIC');
  await client.query('VACUUM tidbit.mark');
  await expect((await open(undefined, false)).agent.install()).rejects.toMatchObject({ code: '55000' });
  expect((await client.query(`SELECT has_schema_privilege('public', 'tidbit', 'USAGE') AS open`)).rows).toEqual([
    { open: 'f' },
  ]);
});

test('refuses a schema that is newer, not ours, or of a role that it should not trust', async () => {
  await (await open()).close();
  const superuser = await open(database.url(), false);
  await expect(superuser.agent.install()).rejects.toMatchObject({
    code: '42501',
    extra: { hint: expect.stringContaining(role) },
  });

  const client = await database.connect(role);
  await client.query('CREATE OR REPLACE FUNCTION tidbit.version() RETURNS integer RETURN 1000');
  const { agent, logs } = await open(undefined, false);
  expect(logs).toContainEqual(expect.objectContaining({ level: 40, cause: expect.stringContaining('version 1000') }));
  await client.query('DROP SCHEMA tidbit CASCADE; CREATE SCHEMA tidbit');
  await expect(agent.install()).rejects.toMatchObject({ code: '42P06' });
  await expect(uninstall({ connectionString: database.url(role) })).rejects.toMatchObject({ code: '42P06' });
});

test('opens without its database, and starts to work once it can', async () => {
  const admin = await database.connect();
  await admin.query(`ALTER ROLE ${role} NOLOGIN`);
  const host = await open(undefined, false);
  await host.agent.settle([1]);
  await expect(host.agent.install()).rejects.toThrow('not permitted to log in');
  await admin.query(`ALTER ROLE ${role} LOGIN`);
  await open();
  await until(() => host.agent.names.immutableFunctions.length > 0);
});

test('uninstall removes everything, waits its turn, and is not undone by a running proxy', async () => {
  const connection = { connectionString: database.url(role) };
  const host = await open();
  const [client, other] = [await database.connect(role), await database.connect()];
  await client.query('CREATE TABLE t (a int); CREATE VIEW mine AS SELECT tidbit.version()');
  await other.query('CREATE TABLE u (a int); GRANT SELECT ON u TO PUBLIC');
  await createIndex(client, 'ix', 't', ['a']);
  await createIndex(other, 'ux', 'u', ['a']);
  await host.reaches('ux', 'ready');

  await expect(uninstall(connection)).rejects.toMatchObject({
    code: '2BP01',
    extra: { detail: 'rule _RETURN on view public.mine' },
  });
  await client.query('DROP VIEW mine');
  await other.query('BEGIN; INSERT INTO u VALUES (1)');
  await expect(uninstall(connection, { timeoutMs: 0 })).rejects.toMatchObject({ code: '55P03' });
  const removed = uninstall(connection);
  await other.query('INSERT INTO u VALUES (2); COMMIT');
  expect(await removed).toBe(true);

  await until(() => host.agent.indexes.length === 0 && host.host.usedBytes === 0);
  await host.agent.settle([]);
  const left = `SELECT to_regnamespace('tidbit') AS schema, (SELECT count(*) FROM pg_trigger) AS triggers`;
  expect((await client.query(left)).rows).toEqual([{ schema: null, triggers: '0' }]);
  expect(await uninstall(connection)).toBe(false);

  await host.agent.install();
  await createIndex(other, 'ux', 'u', ['a']);
  await host.current(other, 'u');
});

test.each([
  ['LATIN1', `chr(233)`, 'c3a9'],
  ['SQL_ASCII', `E'\\xff'`, 'ff'],
])('keys from a %s database', async (encoding, value, hex) => {
  await database.drop();
  await prepare(`ENCODING '${encoding}'`);
  const { agent, engine } = await open();
  const client = await database.connect(role);
  await client.query(`CREATE TABLE t AS SELECT ${value}::text AS s`);
  const oid = Number((await createIndex(client, 'ix', 't', ['s'])).rows[0].relation);
  await agent.settle([oid]);
  const query = { filter: { kind: 'all' as const }, dimensions: [0], measures: [], maxCells: 1 };
  const cube = await engine.cube(agent.lease(oid)!.handle, query);
  expect(cube!.dimensions).toEqual([[Buffer.from(hex, 'hex').toString('latin1')]]);
});
