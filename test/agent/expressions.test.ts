import { describe, expect, test } from 'vitest';
import { createIndex, oidOf, useRig } from './rig.js';

const rig = useRig();

async function settle(): Promise<void> {
  await rig.agent.settle([await oidOf(rig.client, 't')]);
}

/** Functions and a domain that leave a trace in the sequence `calls`, even if their transaction is rolled back. */
const USER_CODE = `
  CREATE SEQUENCE calls; GRANT ALL ON calls TO PUBLIC;
  DO $$ BEGIN EXECUTE format('CREATE FUNCTION count_call() RETURNS bool LANGUAGE plpgsql AS %L',
    format('BEGIN RETURN nextval(%L) > 0; END', current_schema || '.calls')); END $$;
  CREATE FUNCTION mine(text) RETURNS text IMMUTABLE RETURN CASE WHEN count_call() THEN $1 END;
  CREATE OPERATOR ### (rightarg = text, function = mine);
  CREATE DOMAIN checked AS text CHECK (count_call());
  CREATE TYPE mood AS ENUM ('ok');
  CREATE FUNCTION describe(mood) RETURNS text IMMUTABLE RETURN mine('x');
  CREATE CAST (mood AS text) WITH FUNCTION describe AS IMPLICIT;
  CREATE TABLE t (s text, c checked, cs checked[], m mood);
  INSERT INTO t VALUES ('a', 'b', '{c}', 'ok');
  ALTER SEQUENCE calls RESTART`;

test('built-in and extension functions are indexed, and follow renames', async () => {
  await rig.sql(`CREATE EXTENSION fuzzystrmatch;
    CREATE DOMAIN address AS varchar(40);
    CREATE TABLE t AS SELECT ('Name' || i % 3)::address AS email, jsonb_build_object('kind', nullif(i % 3, 0)) AS doc,
      timestamp '2024-01-20' + i * interval '9 days' AS at, ARRAY[i % 2] AS list FROM generate_series(1, 20) i`);
  const keys = ['lower(email)', `(doc->>'kind')`, `date_trunc('month', at)`, 'soundex(email)', '(list[1])'];
  await rig.index('ix', 't', [...keys, 'substring(email from 1 for 3)', '(at)']);
  expect(rig.host.status('ix')).toMatchObject({ state: 'ready', columns: [...keys, expect.anything(), 'at'] });
  await rig.sql(`UPDATE t SET email = 'Other', doc = '{}' WHERE list[1] = 1`);
  await rig.current();
  const spellings = async () => (await rig.lease()).table.columns.map((column) => column.spellings);
  expect(await spellings()).toContainEqual([`(doc->>'kind')`, `(doc ->> 'kind'::text)`]);

  await rig.sql('ALTER TABLE t RENAME doc TO body; ALTER TABLE t ADD doc jsonb; UPDATE t SET at = NULL');
  await rig.current();
  expect(await spellings()).toContainEqual([`(body ->> 'kind'::text)`]);
  expect(rig.host.loads).toBe(1);

  await rig.sql('DROP EXTENSION fuzzystrmatch');
  await rig.host.reaches('ix', 'failed', 'does not exist');
});

test('a change to a text search configuration that an expression uses rebuilds its index', async () => {
  await rig.sql(`CREATE TEXT SEARCH CONFIGURATION words (COPY = english); CREATE TABLE t AS SELECT 'running' AS s`);
  await rig.index('ix', 't', [`(to_tsvector('words', s)::text)`]);
  await rig.current();
  await rig.sql('ALTER TEXT SEARCH CONFIGURATION words ALTER MAPPING FOR asciiword WITH simple');
  await rig.current();
});

test('a spelling that means something else on another connection is not offered', async () => {
  await rig.sql(`CREATE TABLE t (at timestamptz, day date); SET timezone = 'Asia/Tokyo'; SET datestyle = 'SQL, DMY'`);
  await rig.index('ix', 't', [`(at > '2024-01-01')`, `(day - '02/01/2024')`]);
  expect((await rig.lease()).table.columns.map((column) => column.spellings)).toEqual([
    [`(at > '2023-12-31 15:00:00+00'::timestamp with time zone)`],
    [`(day - '2024-01-02'::date)`],
  ]);
});

test('an expression that raises fails its index, and neither the write nor other indexes', async () => {
  await rig.standard();
  await rig.index('ratio', 't', ['(100 / other)']);
  await rig.index('digits', 't', ['(substr(s, 2)::int)']);
  await rig.sql(`UPDATE t SET s = 'vsecret' WHERE id = 1`);
  await rig.host.reaches('digits', 'failed', 'invalid input syntax');
  await rig.current();
  expect([rig.host.status('ix')!.state, rig.host.status('ratio')!.state]).toEqual(['ready', 'ready']);
  expect(JSON.stringify(rig.host.logs)).not.toContain('secret');

  await rig.sql('DELETE FROM t WHERE id = 1');
  await settle();
  await rig.host.reaches('digits', 'ready');
  await rig.current();
});

describe("the proxy's role runs nothing that a user wrote", () => {
  test('CREATE INDEX refuses it', async () => {
    await rig.sql(USER_CODE);
    for (const key of ['mine(s)', '(### s)', '(s::checked)', 'cardinality(cs)', 'lower(m)', '(1)']) {
      await expect(createIndex(rig.client, 'ix', 't', [key]), key).rejects.toMatchObject({ code: '0A000' });
    }
    await rig.sql('CREATE EXTENSION fuzzystrmatch; ALTER EXTENSION fuzzystrmatch ADD FUNCTION mine');
    await expect(createIndex(rig.client, 'ix', 't', ['mine(s)'])).rejects.toMatchObject({ code: '0A000' });
  });

  test('the agent refuses a definition that did not come from CREATE INDEX', async () => {
    await rig.sql(USER_CODE);
    await rig.index('good', 't', ['lower(c)', `(ARRAY[c]::text[] = '{x}')`]);
    const ours = rig.schema;
    const expressions = [
      `${ours}.mine(s)`,
      `s || ${ours}.mine('constant')`,
      `OPERATOR(${ours}.###) s`,
      `s::${ours}.checked`,
      `s = ANY ('{x}'::${ours}.checked[])`,
      `s = ANY (${ours}._checked('{x}'))`,
      `cs = '{x}'`,
      'lower(m)',
      `nextval('${ours}.calls')`,
      `(SELECT ${ours}.count_call())`,
      `s) FROM ${ours}.t; SELECT ${ours}.count_call(); SELECT (1`,
      's) || (s',
      's /*',
      'gone.f(s)',
      `s${'+s'.repeat(2000)}`,
      `${'('.repeat(3000)}s${')'.repeat(3000)}`,
    ];
    for (const [i, expression] of expressions.entries()) {
      const [number, column] = expression.startsWith('cs')
        ? [3, 'cs']
        : expression.includes('(m)')
          ? [4, 'm']
          : [1, 's'];
      const key = `('{${number}}', '{${column}}', '{${column}}', $1, $1)::tidbit.key`;
      await rig.sql(`SELECT tidbit.add_definition(current_user, 't', 'bad${i}', ARRAY[${key}])`, [expression]);
    }
    await rig.sql(`SELECT tidbit.add_definition(current_user, 't', 'bad', '{"({1},{s},,,s)",NULL}')`);
    await settle();

    const notFailed = rig.agent.indexes.filter(({ state }) => state !== 'failed');
    expect(notFailed).toMatchObject([{ name: 'good', state: 'ready' }]);
    expect(rig.agent.indexes).toHaveLength(expressions.length + 2);
    expect(await rig.value('SELECT is_called FROM calls')).toBe('f');
  });

  test("nor does it read a table whose native index would have the planner call another role's function", async () => {
    const owner = await rig.connect(await rig.database.createRole());
    await owner.query(`${USER_CODE}; GRANT SELECT ON t TO PUBLIC`);
    await createIndex(owner, 'ix', 't', ['s']);
    await rig.host.reaches('ix', 'ready');
    await owner.query(`CREATE INDEX native ON t ((s || mine('constant'))); INSERT INTO t VALUES ('b');
      ALTER SEQUENCE calls RESTART`);
    await rig.host.reaches('ix', 'failed', 'mine(text)');
    expect(await rig.value('SELECT is_called FROM calls')).toBe('f');
    await rig.sql('TABLE t');
    expect(await rig.value('SELECT is_called FROM calls')).toBe('t');
  });
});
