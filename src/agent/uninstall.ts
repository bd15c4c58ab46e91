import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';
import { SqlError } from '../wire/sql-error.js';
import { findInstallation, INSTALL_LOCK } from './install.js';
import { isLockTimeout, Session } from './session.js';

const RETRY_MS = 200;

export interface UninstallOptions {
  /** How long to keep trying while tables are locked. */
  timeoutMs?: number;
}

/**
 * Removes the triggers and the `tidbit` schema, and with them every index definition. It never queues the application
 * behind a lock for more than a moment. Resolves to false if nothing was installed.
 */
export async function uninstall(
  connection: pg.ClientConfig,
  { timeoutMs = 60_000 }: UninstallOptions = {},
): Promise<boolean> {
  const session = await Session.connect(connection);
  const deadline = Date.now() + timeoutMs;
  const insist = async (sql: string): Promise<void> => {
    for (;;) {
      try {
        await session.call(sql);
        return;
      } catch (error) {
        if (!isLockTimeout(error) || Date.now() > deadline) throw error;
        await sleep(RETRY_MS);
      }
    }
  };

  try {
    if (!(await findInstallation(session))) return false;
    await refuseDependents(session);
    // Table by table where we have the right, since the cascade needs all of its tables' locks at once.
    const triggers = await session.call<{ statement: string }>(`
      SELECT format('DROP TRIGGER IF EXISTS %I ON %s', t.tgname, t.tgrelid::regclass) AS statement
      FROM pg_trigger t JOIN pg_class c ON c.oid = t.tgrelid JOIN pg_proc p ON p.oid = t.tgfoid
      WHERE p.pronamespace = 'tidbit'::regnamespace AND t.tgparentid = 0
        AND pg_has_role(c.relowner, 'USAGE') AND has_schema_privilege(c.relnamespace, 'USAGE')`);
    for (const { statement } of triggers) await insist(statement);
    await insist(`SELECT pg_advisory_xact_lock(${INSTALL_LOCK}); DROP SCHEMA IF EXISTS tidbit CASCADE`);
    return true;
  } finally {
    session.close();
  }
}

/** The cascade must take nothing of a user's with it, such as a view that calls one of our functions. */
async function refuseDependents(session: Session): Promise<void> {
  const dependents = await session.call<{ description: string }>(`
    SELECT DISTINCT pg_describe_object(d.classid, d.objid, 0) AS description
    FROM pg_depend d
    WHERE d.deptype = 'n' AND d.refobjid >= 16384 AND d.classid <> 'pg_trigger'::regclass
      AND (pg_identify_object(d.refclassid, d.refobjid, 0)).schema = 'tidbit'
      AND (pg_identify_object(d.classid, d.objid, 0)).schema IS DISTINCT FROM 'tidbit'
      -- Rules and defaults have no schema of their own.
      AND (pg_identify_object_as_address(d.classid, d.objid, 0)).object_names[1] <> 'tidbit'
    ORDER BY 1`);
  if (dependents.length === 0) return;
  throw new SqlError('2BP01', 'cannot uninstall tidbit because other objects depend on it', {
    detail: dependents.map(({ description }) => description).join('\n'),
    hint: 'Drop those objects first.',
  });
}
