import { readFile } from 'node:fs/promises';
import type pg from 'pg';
import { findInstallation, install, INSTALL_LOCK } from '../agent/install.js';
import { jsonLiteral, literal, Session } from '../agent/session.js';
import { asset } from '../assets.js';
import { ConfigError } from '../config/config-error.js';
import { SqlError } from '../wire/sql-error.js';
import type { Entry } from './synonym-file.js';

/**
 * `sql/synonyms/N.sql` takes the table from version N - 1 to N, and the functions are replaced after it. The version
 * is apart from the schema's, which knows nothing of synonyms.
 */
const VERSION = 1;
const WAIT_FOR_LOCKS = `SET LOCAL lock_timeout = '20s'`;

export interface ListSummary {
  list: string;
  entries: number;
}

/** An entry's list, word and pointers as the database looks them up. */
interface Keys {
  list: string;
  key: string;
  pointers: string[];
}

/** The lists of one database. Each change is one transaction, so a search sees all of it or none. */
export class SynonymStore {
  private constructor(private readonly session: Session) {}

  static async use<T>(connection: pg.ClientConfig, work: (store: SynonymStore) => Promise<T>): Promise<T> {
    const session = await Session.connect(connection);
    try {
      return await work(new SynonymStore(session));
    } finally {
      session.close();
    }
  }

  /** Replaces the lists that the entries name, and keeps the others. */
  async load(entries: Entry[]): Promise<ListSummary[]> {
    const { session } = this;
    await install(session, true);
    await session.begin('READ COMMITTED', WAIT_FOR_LOCKS);
    await this.migrate();

    const keys = await session.query<Keys>(`
      SELECT lower(e.list) AS list, tidbit.synonym_key(e.word) AS key,
        ARRAY(SELECT tidbit.synonym_key(unnest(e.pointers))) AS pointers
      FROM ROWS FROM (json_to_recordset(${jsonLiteral(entries)}) AS (list text, word text, pointers text[]))
        WITH ORDINALITY e
      ORDER BY e.ordinality`);
    const lists = check(entries, keys);

    const rows = entries.map(({ word, replacements, comment }, index) => ({
      ...keys[index],
      word,
      replacements,
      comment: comment || null,
    }));
    // The lock makes loads take turns. Searches do not wait for it.
    await session.commit(`
      LOCK tidbit.synonym IN SHARE ROW EXCLUSIVE MODE;
      DELETE FROM tidbit.synonym WHERE list IN (${lists.map(({ list }) => literal(list)).join()});
      INSERT INTO tidbit.synonym SELECT * FROM json_populate_recordset(NULL::tidbit.synonym, ${jsonLiteral(rows)});
      ANALYZE tidbit.synonym`);
    return lists;
  }

  async lists(): Promise<ListSummary[]> {
    if (!(await this.isInstalled())) return [];
    return this.session.call('SELECT list, count(*)::integer AS entries FROM tidbit.synonym GROUP BY 1 ORDER BY 1');
  }

  async drop(list: string): Promise<void> {
    const sql = `${WAIT_FOR_LOCKS}; LOCK tidbit.synonym IN SHARE ROW EXCLUSIVE MODE;
      DELETE FROM tidbit.synonym WHERE list = lower(${literal(list)}) RETURNING 1`;
    if ((await this.isInstalled()) && (await this.session.call(sql)).length > 0) return;
    throw new SqlError('42704', `synonym list "${list}" does not exist`);
  }

  private async isInstalled(): Promise<boolean> {
    if (!(await findInstallation(this.session))) return false;
    // This refuses a schema whose functions the role has no reason to trust.
    await install(this.session, false);
    await this.session.begin('READ COMMITTED', '');
    return (await this.version().finally(() => this.session.reset())) > 0;
  }

  private async migrate(): Promise<void> {
    const { session } = this;
    if ((await this.version()) === VERSION) return;
    await session.query(`SELECT pg_advisory_xact_lock(${INSTALL_LOCK})`);
    const run = async (name: string): Promise<unknown> =>
      session.query(await readFile(asset(`sql/${name}.sql`), 'utf8'));
    for (let version = await this.version(); version < VERSION; version++) await run(`synonyms/${version + 1}`);
    await run('synonyms/functions');
    await session.query(`CREATE OR REPLACE FUNCTION tidbit.synonyms_version() RETURNS integer RETURN ${VERSION}`);
    await run('privileges');
  }

  /** The installed version, or 0. The session must be in a transaction. */
  private async version(): Promise<number> {
    const found = await this.session.query(
      `SELECT 1 FROM pg_proc WHERE pronamespace = 'tidbit'::regnamespace AND proname = 'synonyms_version'`,
    );
    if (found.length === 0) return 0;
    const [{ version }] = await this.session.query<{ version: number }>('SELECT tidbit.synonyms_version() AS version');
    if (version <= VERSION) return version;
    throw new SqlError('0A000', `the synonyms have version ${version}, and this tidbit knows up to ${VERSION}`, {
      hint: 'Upgrade tidbit.',
    });
  }
}

/** Checks that each word has one entry and each pointer a target, and counts the entries. */
function check(entries: Entry[], keys: Keys[]): ListSummary[] {
  const lists = new Map<string, Map<string, Entry>>();
  keys.forEach(({ list, key }, index) => {
    const { place, word } = entries[index];
    const known = lists.get(list) ?? new Map<string, Entry>();
    const earlier = known.get(key);
    if (key === '') throw new ConfigError(`${place}: the word "${word}" is only punctuation`);
    if (earlier) throw new ConfigError(`${place}: "${word}" already has an entry, at ${earlier.place}; merge the two`);
    lists.set(list, known.set(key, entries[index]));
  });
  keys.forEach(({ list, pointers }, index) => {
    const dangling = pointers.findIndex((key) => !lists.get(list)?.has(key));
    if (dangling < 0) return;
    const entry = entries[index];
    throw new ConfigError(`${entry.place}: ">${entry.pointers[dangling]}" points to no entry of list "${entry.list}"`);
  });
  return [...lists].map(([list, { size }]) => ({ list, entries: size }));
}
