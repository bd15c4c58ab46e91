import type pg from 'pg';
import { afterEach, beforeEach, expect, test } from 'vitest';
import { install, SCHEMA_VERSION } from '../../src/agent/install.js';
import { Session } from '../../src/agent/session.js';
import { examine } from '../../src/monitor/doctor/examine.js';
import { judgeServer } from '../../src/monitor/doctor/server-checks.js';
import { freePort } from '../support/child.js';
import { createDatabase, serverVersion, type Database } from '../support/database.js';
import { until } from '../support/until.js';
import { tidbit } from './command.js';

let database: Database;
let client: pg.Client;

beforeEach(async () => {
  database = await createDatabase();
  client = await database.connect();
});
afterEach(() => database.drop());

async function problems(role?: string, longMs = 60_000) {
  return (await examine({ connectionString: database.url(role) }, longMs)).filter(({ level }) => level !== 'ok');
}

/** An index, and the sign of life that a running proxy gives. */
async function makeIndex(role?: string) {
  const session = await Session.connect({ connectionString: database.url(role) });
  await install(session, true).finally(() => session.close());
  await client.query(`
    CREATE TABLE "My t" (a int);
    GRANT SELECT ON "My t" TO ${role ?? 'postgres'};
    SELECT tidbit.create_index('bits', '"My t"', '{a}', '{f}', false, '{int4}');
    SELECT tidbit.heartbeat(gen_random_uuid(), '1 hour')`);
  expect(await problems(role)).toEqual([]);
}

/** Expects one problem, which its own remedy cures. */
async function expectCurable(check: string, level: string, message: RegExp, role?: string) {
  const found = await problems(role);
  expect(found).toMatchObject([{ check, level, message: expect.stringMatching(message) }]);
  await client.query(found[0].remedy!);
  expect(await problems(role)).toEqual([]);
}

test('the exit code tells health from warnings and errors', async () => {
  const doctor = (url: string, ...flags: string[]) => tidbit('doctor', '--upstream', url, ...flags);
  expect(await doctor(database.url())).toMatchObject({
    code: 0,
    out: expect.stringMatching(/ok +schema +not installed yet.*0 errors, 0 warnings/s),
  });
  await client.query('CREATE PUBLICATION "all\x1b[2J" FOR ALL TABLES');
  expect(await doctor(database.url())).toMatchObject({
    code: 2,
    out: expect.stringMatching(/warning +publications +publication "all\\x1b\[2J" will send.*\n +Remedy: Replace/),
  });
  const { code, out } = await doctor(`postgres://ann@127.0.0.1:${await freePort()}/shop`, '--json');
  expect([code, JSON.parse(out)]).toMatchObject([1, [{ database: 'shop', check: 'connection', level: 'error' }]]);
  expect((await doctor(database.url(), '--long-transaction', 'ages')).err).toMatch(
    /^tidbit: --long-transaction: invalid/,
  );
});

test('old servers and standbys', () => {
  expect(judgeServer({ version: '13.9 (Debian)', standby: false })).toMatchObject({ level: 'error' });
  expect(judgeServer({ version: '14.0', standby: false })).toMatchObject({ level: 'ok' });
  expect(judgeServer({ version: '18beta1', standby: true }).remedy).toContain('--primary');
});

test('rights', async () => {
  const role = await database.createRole();
  await expectCurable('rights', 'error', /may not create schema/, role);
  await client.query('REVOKE USAGE ON LANGUAGE plpgsql FROM PUBLIC');
  await expectCurable('rights', 'error', /PL\/pgSQL/, role);
  await makeIndex(role);
  await client.query(`REVOKE SELECT ON "My t" FROM ${role}`);
  await expectCurable('indexes', 'error', /cannot read the table/, role);
  expect(await problems()).toMatchObject([
    { check: 'rights', message: expect.stringContaining(`another role, ${role}`) },
  ]);
});

test("another version of the schema, or somebody else's", async () => {
  await makeIndex();
  for (const [step, level] of [
    [1, 'error'],
    [-1, 'warning'],
  ] as const) {
    await client.query(`CREATE OR REPLACE FUNCTION tidbit.version() RETURNS integer RETURN ${SCHEMA_VERSION + step}`);
    expect(await problems()).toMatchObject([{ check: 'schema', level }]);
  }
  await client.query('DROP SCHEMA tidbit CASCADE; CREATE SCHEMA tidbit');
  expect(await problems()).toMatchObject([{ level: 'error', message: expect.stringContaining('not made by tidbit') }]);
});

test("publications of Tidbit's tables", async () => {
  await makeIndex();
  await client.query(
    'CREATE PUBLICATION own FOR TABLE "My t"; CREATE PUBLICATION listed FOR TABLE tidbit.mark, "My t"',
  );
  await expectCurable('publications', 'warning', /listed sends/);
  if (serverVersion() < 15) return;
  await client.query('CREATE PUBLICATION wide FOR TABLES IN SCHEMA tidbit, public');
  await expectCurable('publications', 'warning', /wide sends/);
});

test('triggers that are disabled, paused or missing', async () => {
  await makeIndex();
  await client.query('ALTER TABLE "My t" DISABLE TRIGGER USER');
  await expectCurable('indexes', 'error', /trigger is disabled/);
  await client.query(`SELECT tidbit.pause_index(NULL, 'bits', true, false)`);
  expect(await problems()).toMatchObject([{ level: 'warning', message: 'index public.bits is paused' }]);
  await client.query(`SELECT tidbit.pause_index(NULL, 'bits', false, false)`);
  const [{ tgname }] = (await client.query(`SELECT tgname FROM pg_trigger WHERE tgrelid = '"My t"'::regclass`)).rows;
  await client.query(`DROP TRIGGER ${tgname} ON "My t"`);
  expect(await problems()).toMatchObject([{ level: 'error', remedy: 'Through the proxy: REINDEX INDEX public.bits;' }]);
});

test('leftovers', async () => {
  await makeIndex();
  await client.query(
    `CREATE TABLE gone (a int); SELECT tidbit.create_index('g', 'gone', '{a}', '{f}', false, '{int4}'); DROP TABLE gone`,
  );
  await expectCurable('leftovers', 'warning', /dropped tables/);
  await client.query('DELETE FROM tidbit.definition');
  await expectCurable('leftovers', 'warning', /slows writes to public."My t"/);
  await client.query(`SELECT tidbit.reserve(gen_random_uuid(), gen_random_uuid(), 1, 1, '{}')`);
  expect(await problems()).toMatchObject([{ message: expect.stringMatching(/dead proxies.*: 1$/) }]);
});

test('marks that nobody prunes, pile up and overflow', async () => {
  await makeIndex();
  await client.query(`UPDATE tidbit.proxy SET expires = now() - interval '1 s'; SELECT tidbit.limit_marks('256kB')`);
  for (const [rows, level, message] of [
    [1, 'warning', 'no proxy is running'],
    [3500, 'warning', 'piling up'],
    [10_000, 'error', 'reached their limit'],
  ] as const) {
    await client.query(`INSERT INTO "My t" SELECT generate_series(1, ${rows})`);
    expect(await problems()).toMatchObject([{ check: 'marks', level, message: expect.stringContaining(message) }]);
  }
});

test('long and prepared transactions', async () => {
  const other = await database.connect();
  const [{ pid }] = (await other.query('SELECT pg_backend_pid() AS pid')).rows;
  await other.query('BEGIN; SELECT pg_current_xact_id()');
  expect(await problems()).toEqual([]);
  expect(await until(async () => (await problems(undefined, 1))[0])).toMatchObject({
    remedy: expect.stringContaining(`(${pid})`),
  });

  await other.query(`PREPARE TRANSACTION '${database.name}'`);
  const found = await until(async () => (await problems(undefined, 1))[0]).finally(() =>
    other.query(`ROLLBACK PREPARED '${database.name}'`),
  );
  expect(found.remedy).toContain(`ROLLBACK PREPARED '${database.name}'`);
});
