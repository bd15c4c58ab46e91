import type { Command } from 'commander';
import type { DatabaseConfig } from '../config/config.js';
import { loadAccess } from '../config/load-access.js';
import { keyOf, SETTING_NAMES, settingOf } from '../config/settings.js';
import { describeUpstream } from '../config/upstream.js';
import { configOf, configuredCommand } from './configured-command.js';
import { formatTable } from './table.js';

export function configCommand(): Command {
  return configuredCommand('config')
    .summary('check the settings and print them')
    .description('Check the settings and the files that they name, and print them without passwords.')
    .action((_flags, command: Command) => printConfig(command));
}

function printConfig(command: Command): void {
  const config = configOf(command);
  const warnings = [...config.warnings];
  const { users } = loadAccess(config, (message) => warnings.push(message));

  const settings = SETTING_NAMES.map((name) => {
    const value = config.settings[name];
    const from = config.places[name]?.replace(/: [^:]*$/, '') ?? 'default';
    return [keyOf(name), value === undefined ? '' : settingOf(name).type.format(value), from];
  });
  const tables = [
    formatTable(['setting', 'value', 'from'], settings),
    formatTable(['database', 'upstream', 'sslmode', 'primary', 'tables'], config.databases.map(rowOf)),
  ];
  if (users.size > 0) {
    const rows = [...users].map(([name, { password }]) => [name, password ? 'password' : 'SCRAM secret']);
    tables.push(formatTable(['user', 'checked by'], rows));
  }
  console.log(tables.join('\n\n'));
  for (const warning of warnings) console.error(`tidbit: warning: ${warning}`);
}

function rowOf({ name, upstream, primary, tables }: DatabaseConfig): string[] {
  const separate = primary === upstream ? '' : describeUpstream(primary);
  return [name, describeUpstream(upstream), upstream.address.sslmode, separate, tables?.join(',') ?? 'all'];
}
