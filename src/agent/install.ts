import { readFile } from 'node:fs/promises';
import { asset } from '../assets.js';
import { SqlError } from '../wire/sql-error.js';
import type { Session } from './session.js';

/**
 * `sql/migrations/N.sql` takes the tables from version N - 1 to N. The functions are replaced after every migration,
 * so a change to one of them needs a new version too.
 */
export const SCHEMA_VERSION = 1;
const FUNCTION_FILES = ['marks', 'guard', 'keys', 'definitions', 'commands', 'survey', 'generations', 'checkpoints'];

/** The key of an advisory lock: "tidbit" in ASCII. */
export const INSTALL_LOCK = 0x746964626974;

interface Installation {
  owner: string;
  /** The owner can already do all that we can, so it gains nothing by changing the functions that we call. */
  trusted: boolean;
  usable: boolean;
}

/** Looks for the schema without running anything in it. Throws if there is one of that name that is not ours. */
export async function findInstallation(session: Session): Promise<Installation | undefined> {
  return check(await session.call(FIND));
}

const FIND = `
  SELECT n.nspowner::regrole::text AS owner,
    pg_has_role(n.nspowner, current_user, 'USAGE') AS trusted,
    pg_has_role(n.nspowner, 'USAGE') AS usable,
    (SELECT count(*) = 3 FROM pg_class c
     WHERE c.relnamespace = n.oid AND c.relowner = n.nspowner AND c.relkind = 'r'
       AND c.relname IN ('definition', 'mark', 'generation')) AS ours
  FROM pg_namespace n WHERE n.nspname = 'tidbit'`;

/**
 * A restore makes the indexes after all the data, and the grants last of all. It may leave those out, and then only its
 * connection tells that it is still at work.
 */
const COMPLETE = `
  SELECT EXISTS (
    SELECT FROM pg_namespace n
    WHERE n.nspname = 'tidbit'
      AND (SELECT count(*) = 4 FROM pg_class c WHERE c.relnamespace = n.oid AND c.relhasindex
           AND c.relname IN ('definition', 'mark', 'proxy', 'generation'))
      AND (has_schema_privilege('public', n.oid, 'USAGE') OR NOT EXISTS (
        SELECT FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'pg_restore'))
  ) AS complete`;

function check([found]: (Installation & { ours: boolean })[]): Installation | undefined {
  if (!found || found.ours) return found;
  throw new SqlError('42P06', 'schema "tidbit" exists, but was not made by tidbit', { hint: 'Rename or drop it.' });
}

/** The installed version, or 0. Throws if the schema cannot be used. The session must be in a transaction. */
async function installedVersion(session: Session): Promise<number> {
  const found = check(await session.query(FIND));
  if (!found) return 0;
  if (!found.trusted || !found.usable) {
    throw new SqlError('42501', `schema "tidbit" belongs to another role, ${found.owner}`, {
      detail: found.trusted ? undefined : "That role could make the proxy's role run code of its choice.",
      hint: `Connect the proxy as ${found.owner}, or run "tidbit uninstall" as that role.`,
    });
  }
  const [{ version }] = await session.query<{ version: number }>('SELECT tidbit.version()');
  if (version <= SCHEMA_VERSION) return version;
  throw new SqlError('0A000', `schema "tidbit" has version ${version}, and this proxy knows up to ${SCHEMA_VERSION}`, {
    hint: 'Upgrade tidbit.',
  });
}

/** Brings the schema up to date, creating it only if `create` says so. Resolves to whether it is there. */
export async function install(session: Session, create: boolean): Promise<boolean> {
  try {
    await session.begin(
      'READ COMMITTED',
      `SET LOCAL lock_timeout = '10s'; SELECT pg_advisory_xact_lock(${INSTALL_LOCK}); SET LOCAL lock_timeout = 100`,
    );
    const [{ complete }] = await session.query<{ complete: boolean }>(COMPLETE);
    if (!complete && !create) return false;
    const version = await installedVersion(session);
    if (version > 0 && !complete) {
      throw new SqlError('55000', 'schema "tidbit" is incomplete', {
        hint: 'Wait for the restore to finish, or run "tidbit uninstall".',
      });
    }
    if (version === SCHEMA_VERSION) {
      // A dump may have been restored without its privileges.
      const closed = await session.query(`SELECT 1 WHERE NOT has_schema_privilege('public', 'tidbit', 'USAGE')`);
      if (closed.length > 0) await session.commit(await script('privileges'));
      return true;
    }

    const migrations = Array.from({ length: SCHEMA_VERSION - version }, (_, i) => `migrations/${version + i + 1}`);
    for (const file of [...migrations, ...FUNCTION_FILES]) await session.query(await script(file));
    // A function and not a row, so that a dump of the schema alone has it too.
    await session.query(`CREATE OR REPLACE FUNCTION tidbit.version() RETURNS integer RETURN ${SCHEMA_VERSION}`);
    await session.commit(await script('privileges'));
    return true;
  } finally {
    await session.reset();
  }
}

function script(name: string): Promise<string> {
  return readFile(asset(`sql/${name}.sql`), 'utf8');
}
