import type { Command } from 'commander';
import type { Advice } from '../advisor/advice.js';
import { ConfigError } from '../config/config-error.js';
import type { Config, DatabaseConfig } from '../config/config.js';
import { describeAddress } from '../wire/login/server-address.js';
import { printable } from '../server/logger.js';
import { configOf, configuredCommand } from './configured-command.js';
import { chooseDatabases, throughProxy, withClient } from './databases.js';

type Entry = Omit<Advice, 'tableOid'>;

export function adviseCommand(): Command {
  return configuredCommand('advise', ['upstream', 'listen'])
    .summary('suggest indexes')
    .description(
      'Print CREATE INDEX statements with their memory, from the slow statements that the running proxy has seen ' +
        "and from the schema's keys and indexes. If no proxy runs, from the schema alone.",
    )
    .argument('[database]', 'one of the configured databases (default: all)')
    .option('--json', 'print JSON instead of SQL')
    .action((name: string | undefined, { json }: { json?: boolean }, command: Command) => advise(command, name, json));
}

async function advise(command: Command, name?: string, json?: boolean): Promise<void> {
  const config = configOf(command);
  const all: (Entry & { database: string })[] = [];
  for (const database of chooseDatabases(config, name)) {
    const entries = (await askProxy(config, database)) ?? (await askSchema(database));
    all.push(
      ...entries.map(({ statement, bytes, source, reason }) => ({
        database: database.name,
        statement,
        bytes: Number(bytes),
        source,
        reason,
      })),
    );
    if (json) continue;
    console.log(
      comment(
        `Database ${database.name}: ${entries.length > 0 ? 'run these through the proxy' : 'no index to suggest'}.`,
      ),
    );
    for (const { statement, bytes, reason } of entries) {
      console.log(
        ['', comment(reason), comment(`Memory: about ${formatBytes(Number(bytes))}.`), escaped(statement)].join('\n'),
      );
    }
  }
  if (json) console.log(JSON.stringify(all, null, 2));
}

/** `undefined` if nothing listens at the proxy's address. */
async function askProxy(config: Config, database: DatabaseConfig): Promise<Entry[] | undefined> {
  const proxy = throughProxy(config, database);
  try {
    return (await withClient(proxy, (client) => client.query<Entry>('SHOW tidbit.advice'))).rows;
  } catch (error) {
    const { code } = ((error as ConfigError).cause ?? {}) as NodeJS.ErrnoException;
    if (!(error instanceof ConfigError) || (code !== 'ECONNREFUSED' && code !== 'ENOENT')) throw error;
    console.error(`No proxy runs at ${describeAddress(proxy.address)}, so this is from the schema alone.`);
    return undefined;
  }
}

async function askSchema({ primary }: DatabaseConfig): Promise<Entry[]> {
  const { Advisor } = await import('../advisor/advisor.js');
  return withClient(primary, (_client, connection) => new Advisor(connection).advise());
}

/** A line break in a name must not end the comment. */
function comment(text: string): string {
  return `-- ${printable(text)}`;
}

/** Respells names that have control characters, so that they mean the same and do nothing to a terminal. */
function escaped(statement: string): string {
  const unicode = (char: string): string => `\\${char.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return statement.replace(/(?:"[^"]*")+/g, (name) =>
    /\p{Cc}/u.test(name) ? `U&${name.replace(/[\p{Cc}\\]/gu, unicode)}` : name,
  );
}

function formatBytes(bytes: number): string {
  const power = Math.min(4, Math.max(1, Math.floor(Math.log2(bytes) / 10)));
  return `${Number((bytes / 1024 ** power).toPrecision(2))} ${['kB', 'MB', 'GB', 'TB'][power - 1]}`;
}
