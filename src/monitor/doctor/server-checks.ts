/** The checks that need no `tidbit` schema. */
import { findInstallation } from '../../agent/install.js';
import type { Session } from '../../agent/session.js';
import { SqlError } from '../../wire/sql-error.js';
import { error, ok, unlessAny, warning, type Verdict } from './finding.js';

const OLDEST_MAJOR_VERSION = 14;
/** Where the time of a snapshot is not known, it is old once this many transactions have begun since. */
const OLD_TRANSACTIONS = 1_000_000;

export async function checkServer(session: Session): Promise<Verdict[]> {
  // Not by `call`, whose transaction a standby refuses.
  const [server] = await session.query<{ version: string; standby: boolean }>(
    `SELECT pg_catalog.current_setting('server_version') AS version, pg_catalog.pg_is_in_recovery() AS standby`,
  );
  return [judgeServer(server)];
}

export function judgeServer({ version, standby }: { version: string; standby: boolean }): Verdict {
  if (parseInt(version) < OLDEST_MAJOR_VERSION) {
    return error(`PostgreSQL ${version} is too old`, `Upgrade the server to ${OLDEST_MAJOR_VERSION} or later.`);
  }
  if (standby) return error('the server is a standby, where no index can be built', 'Name its primary with --primary.');
  return ok(`PostgreSQL ${version}`);
}

export async function checkRights(session: Session): Promise<Verdict[]> {
  const [{ role, database, creates, plpgsql }] = await session.call<{
    role: string;
    database: string;
    creates: boolean;
    plpgsql: boolean;
  }>(`
    SELECT quote_ident(current_user) AS role, quote_ident(current_database()) AS database,
      has_database_privilege(current_database(), 'CREATE') AS creates,
      EXISTS (SELECT FROM pg_language WHERE lanname = 'plpgsql' AND has_language_privilege(oid, 'USAGE')) AS plpgsql`);
  const found = await findInstallation(session).catch((failure: unknown) => {
    if (failure instanceof SqlError) return failure;
    throw failure;
  });
  if (found instanceof SqlError) return [error(found.message, found.extra.hint ?? 'Rename or drop it.')];

  const problems: Verdict[] = [];
  if (found && !(found.trusted && found.usable)) {
    const remedy = `Connect the proxy as ${found.owner}, or run "tidbit uninstall" as that role.`;
    problems.push(error(`schema "tidbit" belongs to another role, ${found.owner}`, remedy));
  }
  if (!found && !creates) {
    problems.push(
      error(`role ${role} may not create schema "tidbit"`, `GRANT CREATE ON DATABASE ${database} TO ${role};`),
    );
  }
  if (!plpgsql) {
    const remedy = `CREATE EXTENSION IF NOT EXISTS plpgsql; GRANT USAGE ON LANGUAGE plpgsql TO ${role};`;
    problems.push(error(`role ${role} may not use PL/pgSQL`, remedy));
  }
  return unlessAny(problems, `role ${role} ${found ? 'owns' : 'may create'} schema "tidbit"`);
}

/** Marks hold ctids, which mean nothing on a subscriber, and one that lacks the tables stops at the first mark. */
export async function checkPublications(session: Session): Promise<Verdict[]> {
  const publications = await session.call<{ name: string; all: boolean; schema: boolean; tables: string | null }>(`
    SELECT * FROM (
      SELECT quote_ident(p.pubname) AS name, p.puballtables AS all,
        NOT EXISTS (
          SELECT FROM pg_publication_rel r JOIN pg_class c ON c.oid = r.prrelid
          WHERE r.prpubid = p.oid AND c.relnamespace = to_regnamespace('tidbit')) AS schema,
        (SELECT string_agg(format('tidbit.%I', t.tablename), ', ' ORDER BY t.tablename) FROM pg_publication_tables t
         WHERE t.pubname = p.pubname AND t.schemaname = 'tidbit') AS tables
      FROM pg_publication p
    ) p WHERE p.all OR tables IS NOT NULL ORDER BY name`);
  const problems = publications.map(({ name, all, schema, tables }) =>
    warning(
      `publication ${name} ${tables ? 'sends' : 'will send'} Tidbit's own tables, and a subscriber that lacks them stops`,
      all
        ? "Replace FOR ALL TABLES with a list of the application's tables or schemas."
        : `ALTER PUBLICATION ${name} DROP ${schema ? 'TABLES IN SCHEMA tidbit' : `TABLE ${tables}`};`,
    ),
  );
  return unlessAny(problems, "no publication has Tidbit's tables");
}

/** An old snapshot keeps deleted marks from being vacuumed, and an old writer keeps its own from being deleted. */
export async function checkTransactions(session: Session, longMs: number): Promise<Verdict[]> {
  const long = `clock_timestamp() - interval '${longMs} milliseconds'`;
  const holders = await session.call<{ holder: string; remedy: string }>(`
    SELECT format('process %s of role %I has had a transaction open %s', pid, usename, coalesce(
        'for ' || date_trunc('second', clock_timestamp() - xact_start),
        format('while %s others began', greatest(age(backend_xid), age(backend_xmin))))) AS holder,
      format('Let it finish, or run SELECT pg_terminate_backend(%s);', pid) AS remedy
    FROM pg_stat_activity
    WHERE datname = current_database() AND pid <> pg_backend_pid() AND usename IS NOT NULL
      AND coalesce(backend_xid, backend_xmin) IS NOT NULL AND backend_type IS DISTINCT FROM 'parallel worker'
      AND coalesce(xact_start < ${long}, greatest(age(backend_xid), age(backend_xmin)) > ${OLD_TRANSACTIONS})
    UNION ALL
    SELECT format('transaction %L has been prepared for %s', gid, date_trunc('second', clock_timestamp() - prepared)),
      format('COMMIT PREPARED %L; or ROLLBACK PREPARED %1$L;', gid)
    FROM pg_prepared_xacts WHERE database = current_database() AND prepared < ${long}
    UNION ALL
    SELECT format('replication slot %s holds a snapshot that is %s transactions old', slot_name, age(xmin)),
      format('End the long queries on its standby. If that is gone, run SELECT pg_drop_replication_slot(%L);', slot_name)
    FROM pg_replication_slots WHERE age(xmin) > ${OLD_TRANSACTIONS}`);
  const [{ seesAll }] = await session.call<{ seesAll: boolean }>(
    `SELECT pg_has_role('pg_read_all_stats', 'USAGE') AS "seesAll"`,
  );
  return unlessAny(
    holders.map(({ holder, remedy }) => warning(`${holder}, so marks cannot be vacuumed`, remedy)),
    `no long transaction${seesAll ? '' : " (without pg_read_all_stats, other roles' show only when very old)"}`,
  );
}
