import type { Command } from 'commander';
import pg from 'pg';
import { ConfigError } from '../config/config-error.js';
import { printable } from '../server/logger.js';
import { configOf, configuredCommand } from './configured-command.js';
import { chooseDatabases, throughProxy, withClient } from './databases.js';

/** The worst outcome gives the exit code. */
const EXIT = { matches: 0, unverified: 1, differs: 2 };

interface Index {
  schema: string;
  name: string;
  table: string;
  statement: string;
}

interface Finding {
  rows: string;
  differing: string;
  ctid: string | null;
  difference: string | null;
}

export function verifyCommand(): Command {
  return configuredCommand('verify', ['upstream', 'listen'])
    .summary('compare the indexes of a running proxy with their tables')
    .description(
      'Compare every row and value in the indexes of the proxy that runs with these settings with the tables. ' +
        'The exit code is 0 if all match, 2 if one differs, and 1 if one could not be verified.',
    )
    .argument('[name]', 'an index or a table (default: all)')
    .option('-d, --database <name>', 'one of the configured databases (default: all)')
    .action(async (name: string | undefined, flags: { database?: string }, command: Command) => {
      const config = configOf(command);
      const outcomes: number[] = [];
      for (const database of chooseDatabases(config, flags.database)) {
        await withClient(throughProxy(config, database), async (client) => {
          for (const index of await oneIndexOfEachTable(client, name)) {
            outcomes.push(await verify(client, index, `${index.table} in ${database.name}`));
          }
        });
      }
      if (outcomes.length === 0 && name !== undefined) throw new ConfigError(`no index or indexed table "${name}"`);
      if (outcomes.length === 0) console.log('No indexes.');
      process.exitCode = Math.max(EXIT.matches, ...outcomes);
    });
}

/** A table's indexes are one in memory. */
async function oneIndexOfEachTable(client: pg.Client, wanted: string | undefined): Promise<Iterable<Index>> {
  // So that every table is shown with its schema.
  await client.query('SET search_path = pg_catalog');
  await client.query('SHOW tidbit.indexes');
  const { rows } = await client.query<Index>('SHOW tidbit.verify');
  const chosen = rows.filter(({ schema, name, table }) => {
    const bare = table.replace(/^("([^"]|"")*"|[^.]*)\./, '');
    const unquoted = bare.replace(/^"(.*)"$/s, '$1').replaceAll('""', '"');
    return [undefined, name, `${schema}.${name}`, table, bare, unquoted, `${schema}.${unquoted}`].includes(wanted);
  });
  return new Map(chosen.map((index) => [index.table, index])).values();
}

async function verify(client: pg.Client, { schema, name, statement }: Index, subject: string): Promise<number> {
  const print = (line: string): void => console.log(printable(line));
  const count = (digits: string): string => Number(digits).toLocaleString('en-US');
  try {
    const { rows: findings } = await client.query<Finding>(statement);
    if (findings.length === 0) throw new ConfigError(`${subject}: the role may no longer read the table`);
    const [{ rows, differing }] = findings;
    if (differing === '0') {
      print(`${subject}: ok, ${count(rows)} rows compared`);
      return EXIT.matches;
    }
    print(`${subject}: the index differs from the table in at least ${count(differing)} of ${count(rows)} rows`);
    for (const { ctid, difference } of findings) print(`  ctid ${ctid}: ${difference}`);
    print(`  To rebuild it, run through the proxy: REINDEX INDEX ${[schema, name].map(pg.escapeIdentifier).join('.')}`);
    return EXIT.differs;
  } catch (error) {
    if (!(error instanceof pg.DatabaseError)) throw error;
    print([subject, error.message, error.detail].filter(Boolean).join(': '));
    return EXIT.unverified;
  }
}
