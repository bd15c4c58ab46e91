/** The checks of the `tidbit` schema. They run its functions, so `checkRights` must have passed. */
import { findInstallation, SCHEMA_VERSION } from '../../agent/install.js';
import type { Session } from '../../agent/session.js';
import { error, ok, unlessAny, warning, type Verdict } from './finding.js';

/** A running proxy prunes long before there are so many, unless checkpoints need them. */
const MANY_MARKS = 100_000;

const START_OR_REMOVE = 'Start the proxy, or remove Tidbit with "tidbit uninstall".';

async function installedVersion(session: Session): Promise<number | undefined> {
  if (!(await findInstallation(session))) return undefined;
  return (await session.call<{ version: number }>('SELECT tidbit.version()'))[0].version;
}

export async function isCurrent(session: Session): Promise<boolean> {
  return (await installedVersion(session)) === SCHEMA_VERSION;
}

export async function checkSchema(session: Session): Promise<Verdict[]> {
  const version = await installedVersion(session);
  if (version === undefined) return [ok('not installed yet; the first CREATE INDEX … USING tidbit does that')];
  const mismatch = `schema "tidbit" has version ${version}, and this program has ${SCHEMA_VERSION}`;
  if (version > SCHEMA_VERSION) return [error(mismatch, 'Upgrade tidbit.')];
  if (version < SCHEMA_VERSION) return [warning(mismatch, 'Start this version of the proxy, which upgrades it.')];
  const closed = await session.call(`SELECT 1 WHERE NOT has_schema_privilege('public', 'tidbit', 'USAGE')`);
  if (closed.length === 0) return [ok(`version ${version}`)];
  return [
    warning(
      'other roles may not use schema "tidbit", so their queries pass through',
      'Restart the proxy, which restores the grants.',
    ),
  ];
}

export async function checkIndexes(session: Session): Promise<Verdict[]> {
  const indexes = await session.call<{ name: string; table: string; paused: boolean; obstacle: string | null }>(`
    SELECT format('%I.%I', schema, name) AS name, relation::regclass::text AS table, paused, tidbit.obstacle(relation)
    FROM tidbit.indexes ORDER BY 1`);
  const problems = indexes.flatMap(({ name, table, paused, obstacle }) => {
    if (paused)
      return warning(`index ${name} is paused`, `Through the proxy: ALTER INDEX ${name} SET (paused = false);`);
    if (obstacle === null) return [];
    const [, cause = obstacle, command] = /^(.*?); run (.*)$/s.exec(obstacle) ?? [];
    const remedy =
      command === undefined
        ? `Undo that, or through the proxy: DROP INDEX ${name};`
        : command === 'REINDEX INDEX'
          ? `Through the proxy: REINDEX INDEX ${name};`
          : `${command};`;
    return error(`index ${name} on ${table} cannot be used: ${cause}`, remedy);
  });
  return unlessAny(problems, `${indexes.length} defined, and no table lacks its trigger or its grants`);
}

export async function checkMarks(session: Session): Promise<Verdict[]> {
  const [marks] = await session.call<{
    count: number;
    full: boolean;
    halfFull: boolean;
    use: string;
    proxies: number;
    active: boolean;
    checkpoints: boolean;
  }>(`
    SELECT (SELECT count(*)::integer FROM (SELECT FROM tidbit.mark LIMIT ${MANY_MARKS}) m) AS count,
      last_value < 0 AS full, size > last_value / 2 AS "halfFull",
      format('%s of %s', pg_size_pretty(size), pg_size_pretty(abs(last_value))) AS use,
      (SELECT count(*)::integer FROM tidbit.proxy WHERE expires >= clock_timestamp()) AS proxies,
      EXISTS (SELECT FROM tidbit.indexes WHERE NOT paused) AS active,
      EXISTS (SELECT FROM tidbit.generation WHERE proxy IS NULL) AS checkpoints
    FROM tidbit.room, pg_relation_size('tidbit.mark') size`);
  const { count, full, halfFull, use, proxies, active, checkpoints } = marks;
  const remedy =
    proxies === 0
      ? START_OR_REMOVE
      : "End long transactions, pause indexes during bulk loads, or allow more with SELECT tidbit.limit_marks('SIZE');";
  if (full) return [error(`marks have reached their limit (${use}), so every index must be rebuilt`, remedy)];
  if (halfFull || (count >= MANY_MARKS && !checkpoints)) return [warning(`marks are piling up (${use})`, remedy)];
  if (proxies === 0 && active) return [warning(`no proxy is running, so nothing prunes the marks (${use})`, remedy)];
  return [ok(`${count} waiting (${use}), and ${proxies} ${proxies === 1 ? 'proxy' : 'proxies'} running`)];
}

export async function checkLeftovers(session: Session): Promise<Verdict[]> {
  const triggers = await session.call<{ name: string; table: string }>(`
    SELECT quote_ident(tgname) AS name, tgrelid::regclass::text AS table FROM pg_trigger
    WHERE tgfoid = 'tidbit.mark()'::regprocedure AND tgparentid = 0
      AND tgrelid NOT IN (SELECT relation FROM tidbit.definition)
    ORDER BY 2, 1`);
  const [{ definitions, generations }] = await session.call<{ definitions: number; generations: number }>(`
    SELECT (SELECT count(*)::integer FROM tidbit.definition WHERE relation NOT IN (SELECT oid FROM pg_class)) AS definitions,
      (SELECT count(*)::integer FROM tidbit.generation WHERE proxy IS NOT NULL AND proxy NOT IN (SELECT id FROM tidbit.proxy WHERE expires >= clock_timestamp())) AS generations`);

  const problems = triggers.map(({ name, table }) =>
    warning(`trigger ${name} slows writes to ${table}, which has no index`, `DROP TRIGGER ${name} ON ${table};`),
  );
  if (definitions > 0) {
    const remedy = 'DELETE FROM tidbit.definition WHERE relation NOT IN (SELECT oid FROM pg_class);';
    problems.push(warning(`definitions of dropped tables remain: ${definitions}`, remedy));
  }
  if (generations > 0) {
    problems.push(warning(`generations of dead proxies keep marks from being pruned: ${generations}`, START_OR_REMOVE));
  }
  return unlessAny(problems, 'none');
}
