import type { Command } from 'commander';
import { configOf, configuredCommand } from './configured-command.js';
import { chooseDatabases, throughProxy, withClient } from './databases.js';
import { formatTable } from './table.js';

const NUMBERS = ['rows', 'groups', 'groups_written', 'bytes_written', 'ms'];

type Row = { table: string; problem: string | null } & Record<string, string | null>;

export function checkpointCommand(): Command {
  return configuredCommand('checkpoint', ['upstream', 'listen'])
    .summary('have a running proxy write its indexes to disk')
    .description(
      "Have the proxy that runs with these settings write its indexes to its data directory, and wait for that. It logs in with the upstream's role.",
    )
    .argument('[database]', 'one of the configured databases (default: all)')
    .action((name: string | undefined, _flags, command: Command) => checkpoint(command, name));
}

async function checkpoint(command: Command, name?: string): Promise<void> {
  const config = configOf(command);
  const written: string[][] = [];
  for (const database of chooseDatabases(config, name)) {
    const { rows } = await withClient(throughProxy(config, database), (client) =>
      client.query<Row>('SHOW tidbit.checkpoint'),
    );
    for (const row of rows) {
      if (row.problem === null) {
        written.push([database.name, row.table, ...NUMBERS.map((key) => Number(row[key]).toLocaleString('en-US'))]);
      } else {
        console.error(`tidbit: no checkpoint of ${row.table} in ${database.name}: ${row.problem}`);
        process.exitCode = 1;
      }
    }
  }
  if (written.length > 0) console.log(formatTable(['database', 'table', ...NUMBERS], written, NUMBERS));
  else if (!process.exitCode) console.log('No indexes, so nothing to write.');
}
