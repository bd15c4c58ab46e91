import type { Command } from 'commander';
import { configOf, configuredCommand } from './configured-command.js';
import { chooseDatabases, throughProxy, withClient } from './databases.js';
import { formatTable } from './table.js';

const COLUMNS = ['database', 'name', 'table', 'columns', 'state', 'rows', 'bytes', 'pending', 'detail'];
const NUMBERS = ['rows', 'bytes', 'pending'];

type Row = Record<string, string | number | string[] | null>;

export function statusCommand(): Command {
  return configuredCommand('status', ['upstream', 'listen'])
    .summary('list the indexes of a running proxy')
    .description("List the indexes of the proxy that runs with these settings, logging in with the upstream's role.")
    .argument('[database]', 'one of the configured databases (default: all)')
    .option('--json', 'print JSON instead of a table')
    .action((name: string | undefined, { json }: { json?: boolean }, command: Command) => status(command, name, json));
}

async function status(command: Command, name?: string, json?: boolean): Promise<void> {
  const config = configOf(command);
  const indexes: Row[] = [];
  for (const database of chooseDatabases(config, name)) {
    const { rows } = await withClient(throughProxy(config, database), (client) =>
      client.query<Row>('SHOW tidbit.indexes'),
    );
    indexes.push(...rows.map((row) => ({ database: database.name, ...row })));
  }

  const cells = indexes.map((index) => COLUMNS.map((column) => cellOf(column, index[column])));
  if (json) console.log(JSON.stringify(indexes, null, 2));
  else if (indexes.length > 0) console.log(formatTable(COLUMNS, cells, NUMBERS));
  else console.log('No indexes. Make one through the proxy: CREATE INDEX name ON table USING tidbit (column, …)');
}

function cellOf(column: string, value: Row[string]): string {
  if (value === null) return '';
  return NUMBERS.includes(column) ? Number(value).toLocaleString('en-US') : String(value);
}
