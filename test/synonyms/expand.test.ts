import { execFileSync, spawnSync } from 'node:child_process';
import fc from 'fast-check';
import type pg from 'pg';
import { afterEach, beforeEach, expect, onTestFinished, test } from 'vitest';
import { createDatabase, type Database } from '../support/database.js';
import { startPostgres } from '../support/postgres.js';
import { useListFile } from './lists.js';

const { load, save, tidbit } = useListFile();
const LISTS = `
shop\tTV\ttelevision, "flat screen", the
shop\tnew york\tnyc
shop\tnew\tfresh
shop\ta1\tx1, >b1
shop\tb1\tx2, >C1, tv
shop\tc1\tx3, >a1, >c1
shop\todd\to'hara & !y:*, x.org/a'b\\c
other\ttv\ttelly`;

let database: Database;
let client: pg.Client;
beforeEach(async () => {
  database = await createDatabase();
  client = await database.connect();
});
afterEach(() => database.drop());

const value = async (sql: string, values?: unknown[], on = client) =>
  (await on.query({ text: sql, values, rowMode: 'array' })).rows[0][0];
const expand = (text: string | null, list = 'shop', on = client) =>
  value(`SELECT tidbit.expand($1, $2, 'english')`, [text, list], on);

test('words, phrases and pointers', async () => {
  await load(database.url(), LISTS);
  const notices: unknown[] = [];
  client.on('notice', (notice) => notices.push(notice));
  const tv = `'tv' | 'flat' <-> 'screen' | 'televis'`;
  for (const [text, query] of [
    ['tv', tv],
    ['The big (Tv), please', `'big' & ( ${tv} ) & 'pleas'`],
    ['New  York new', `( 'new' & 'york' | 'nyc' ) & ( 'new' | 'fresh' )`],
    ['"new york" "new tv"', `( 'new' <-> 'york' | 'nyc' ) & 'new' <-> 'tv'`],
    ['12" big tv', `'12' & 'big' & ( ${tv} )`],
    ['a1', `'a1' | 'b1' | 'c1' | 'tv' | 'x1' | 'x2' | 'x3'`],
    ['the', ''],
    ['', ''],
    [null, null],
  ]) {
    expect(await expand(text), String(text)).toBe(query);
  }
  expect(notices).toEqual([]);
  expect(await expand('tv', 'Other')).toBe(`'tv' | 'telli'`);
  await expect(expand('tv', 'shap')).rejects.toMatchObject({ code: '42704' });

  await client.query(`SET default_text_search_config = simple`);
  expect(await value(`SELECT tidbit.expand('TV' COLLATE "C", 'other')`)).toBe(`'tv' | 'telly'`);
});

test('no text acts as an operator, in a search or in a list', async () => {
  await load(database.url(), LISTS);
  const phrase = (text: string) => value(`SELECT phraseto_tsquery('english', $1)`, [text]);
  expect(await expand('odd')).toBe(`'odd' | ${await phrase(`o'hara & !y:*`)} | ${await phrase(`x.org/a'b\\c`)}`);

  const piece = fc.constantFrom(
    ...`& | ! ( ) :* <-> ' \\ %s $$ ; - or red shoes é x.org/a'b`.split(' '),
    ' ',
    ' ',
    '\n',
  );
  await fc.assert(
    fc.asyncProperty(fc.array(piece, { maxLength: 12 }), async (pieces) => {
      const text = pieces.join('');
      expect(await expand(text)).toBe(await value(`SELECT plainto_tsquery('english', $1)`, [text]));
    }),
    { seed: 7, numRuns: 300 },
  );
});

test('a ring of two thousand pointers', async () => {
  await load(database.url(), Array.from({ length: 2000 }, (_, i) => `ring\tw${i}\t>w${(i + 1) % 2000}`).join('\n'));
  expect(await value(`SELECT numnode(tidbit.expand('w7', 'ring'))`)).toBe('3999');
});

test('any role may search, in parallel and whatever its search_path, but not change the lists', async () => {
  const [owner, role] = [await database.createRole(), await database.createRole()];
  await client.query(`GRANT CREATE ON DATABASE ${database.name} TO ${owner};
    ALTER DEFAULT PRIVILEGES FOR ROLE ${owner} GRANT ALL ON TABLES TO PUBLIC;
    ALTER DEFAULT PRIVILEGES FOR ROLE ${owner} REVOKE ALL ON FUNCTIONS FROM PUBLIC;
    CREATE FUNCTION public.lower(text) RETURNS text RETURN 'wrong'`);
  await load(database.url(owner), LISTS);
  const user = await database.connect(role);
  await user.query(`SET search_path = public, pg_catalog;
    SELECT set_config(name, 'on', false) FROM pg_settings WHERE name IN ('debug_parallel_query', 'force_parallel_mode')`);
  expect(await value(`EXPLAIN SELECT tidbit.expand('tv', 'other')`, [], user)).toMatch(/^Gather/);
  expect(await expand('tv', 'other', user)).toBe(`'tv' | 'telli'`);
  await expect(user.query('DELETE FROM tidbit.synonym')).rejects.toMatchObject({ code: '42501' });
});

test('a load replaces its own lists at its commit, also in a published database', async () => {
  await client.query('CREATE PUBLICATION everything FOR ALL TABLES');
  await Promise.all([load(database.url(), LISTS), load(database.url(), LISTS)]);
  await client.query('BEGIN ISOLATION LEVEL REPEATABLE READ');
  expect(await expand('new')).toBe(`'new' | 'fresh'`);
  await load(database.url(), 'SHOP\ttv\tbox');
  expect(await expand('new')).toBe(`'new' | 'fresh'`);
  await client.query('COMMIT');
  expect(await expand('new tv')).toBe(`'new' & ( 'tv' | 'box' )`);
  expect(await expand('tv', 'other')).toBe(`'tv' | 'telli'`);
});

test.each([
  ['shop\ttv\tbox\nshop\tTV.\tset', /line 2: "TV." already has an entry, at .*line 1/],
  ['shop\ttv\tbox\nother\tset\t>tv', /line 2: ">tv" points to no entry of list "other"/],
  ['shop\ttv\tbox\nshop\t?\twhat', /line 2: the word "\?" is only punctuation/],
])('nothing is loaded from %j', async (content, message) => {
  await load(database.url(), LISTS);
  await expect(load(database.url(), content)).rejects.toThrow(message);
  expect(await expand('new')).toBe(`'new' | 'fresh'`);
});

test('lists of a later version are left alone', async () => {
  await load(database.url(), LISTS);
  await client.query('CREATE OR REPLACE FUNCTION tidbit.synonyms_version() RETURNS integer RETURN 99');
  await expect(load(database.url(), LISTS)).rejects.toThrow('the synonyms have version 99');
});

test('the commands, up to an uninstall', async () => {
  const run = (...args: string[]) => tidbit(database.url(), ...args);
  expect((await run('synonyms', 'list')).out).toMatch(/^No lists/);
  expect(await run('synonyms', 'load', save('a\tb'))).toMatchObject({ code: 1, err: expect.stringMatching(/line 1/) });
  await load(database.url(), LISTS);
  expect(await run('synonyms', 'drop', 'Other')).toMatchObject({ code: 0 });
  expect(await run('synonyms', 'drop', 'other')).toMatchObject({ code: 1, err: expect.stringMatching(/not exist/) });
  expect((await run('synonyms', 'list')).out).toBe('list  entries\nshop        7\n');
  expect(await run('uninstall')).toMatchObject({ code: 0 });
  expect(await value(`SELECT to_regnamespace('tidbit')`)).toBeNull();
});

// The oldest server, since pg_dump refuses one that is newer than itself.
test.skipIf(spawnSync('pg_dump', ['--version']).error)('lists survive a dump', async () => {
  const server = await startPostgres({ version: 14 });
  onTestFinished(() => server.destroy());
  const [source, copy] = [await createDatabase({ server }), await createDatabase({ server })];
  await load(source.url(), LISTS);
  const input = execFileSync('pg_dump', [source.url()], { encoding: 'utf8' }).replace(
    /^SET transaction_timeout.*/m,
    '',
  );
  execFileSync('psql', ['-Xq', '-v', 'ON_ERROR_STOP=1', copy.url()], { input });
  await load(copy.url(), 'other\ttv\tbox');
  const restored = await copy.connect();
  expect(await expand('c1', 'shop', restored)).toBe(`'c1' | 'a1' | 'b1' | 'tv' | 'x1' | 'x2' | 'x3'`);
  await restored.end();
});
