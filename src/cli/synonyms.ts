import { Command } from 'commander';
import { ConfigError } from '../config/config-error.js';
import type { ListSummary, SynonymStore } from '../synonyms/synonym-store.js';
import { configOf, configuredCommand } from './configured-command.js';
import { chooseDatabases, withClient } from './databases.js';
import { formatTable } from './table.js';

export function synonymsCommand(): Command {
  const load = subcommand('load')
    .summary('replace the lists that a file names')
    .description('Replace the lists that a file names, and keep the others. On any error nothing is loaded.')
    .argument('<file>', 'tab-separated columns: list, word, replacements, comment')
    .action(async (file: string, _flags, command: Command) => {
      const { readSynonymFile } = await import('../synonyms/synonym-file.js');
      const entries = readSynonymFile(file);
      console.log(tableOf(await withStore(command, (store) => store.load(entries))));
    });
  const list = subcommand('list')
    .description('show the lists and their sizes')
    .action(async (_flags, command: Command) => {
      const lists = await withStore(command, (store) => store.lists());
      console.log(lists.length > 0 ? tableOf(lists) : 'No lists. Add some with: tidbit synonyms load FILE');
    });
  const drop = subcommand('drop')
    .description('remove a list')
    .argument('<list>')
    .action(async (name: string, _flags, command: Command) => {
      await withStore(command, (store) => store.drop(name));
      console.log(`List "${name}" is removed.`);
    });
  return new Command('synonyms')
    .description('keep the lists that tidbit.expand() searches with')
    .addCommand(load)
    .addCommand(list)
    .addCommand(drop);
}

function subcommand(name: string): Command {
  return configuredCommand(name, ['upstream', 'primary']).option(
    '-d, --database <name>',
    'one of the configured databases, if there are several',
  );
}

async function withStore<T>(command: Command, work: (store: SynonymStore) => Promise<T>): Promise<T> {
  const databases = chooseDatabases(configOf(command), command.opts<{ database?: string }>().database);
  if (databases.length > 1) {
    throw new ConfigError(`choose a database with --database: ${databases.map(({ name }) => name).join(', ')}`);
  }
  const { SynonymStore } = await import('../synonyms/synonym-store.js');
  return withClient(databases[0].primary, (_client, connection) => SynonymStore.use(connection, work));
}

function tableOf(lists: ListSummary[]): string {
  const rows = lists.map(({ list, entries }) => [list, entries.toLocaleString('en-US')]);
  return formatTable(['list', 'entries'], rows, ['entries']);
}
