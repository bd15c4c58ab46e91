import type { Command } from 'commander';
import { describeUpstream } from '../config/upstream.js';
import { configOf, configuredCommand } from './configured-command.js';
import { chooseDatabases, withClient } from './databases.js';

export function uninstallCommand(): Command {
  return configuredCommand('uninstall', ['upstream', 'primary'])
    .summary('remove Tidbit from a database')
    .description("Remove Tidbit's triggers, index definitions and schema. Tables and their rows stay as they are.")
    .argument('[database]', 'one of the configured databases (default: all)')
    .action(async (name: string | undefined, _flags, command: Command) => {
      const { uninstall } = await import('../agent/uninstall.js');
      for (const { primary } of chooseDatabases(configOf(command), name)) {
        const removed = await withClient(primary, (_client, connection) => uninstall(connection));
        console.log(`Tidbit ${removed ? 'is removed from' : 'is not installed in'} ${describeUpstream(primary)}.`);
      }
    });
}
