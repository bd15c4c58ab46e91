import type { Command } from 'commander';
import { at, ConfigError } from '../config/config-error.js';
import type { DatabaseConfig } from '../config/config.js';
import { describeUpstream } from '../config/upstream.js';
import { duration } from '../config/value-types.js';
import type { Finding } from '../monitor/doctor/finding.js';
import { printable } from '../server/logger.js';
import { configOf, configuredCommand } from './configured-command.js';
import { chooseDatabases, withClient } from './databases.js';

interface Flags {
  json?: boolean;
  longTransaction: string;
}

export function doctorCommand(): Command {
  return configuredCommand('doctor', ['upstream', 'primary'])
    .summary('check a database for what would hinder Tidbit')
    .description(
      'Check the version, rights, publications, triggers, leftovers and long transactions, and print a remedy for ' +
        'each problem. It changes nothing, and needs no running proxy. Exit code: 0 if all is well, 1 with errors, ' +
        '2 with warnings only.',
    )
    .argument('[database]', 'one of the configured databases (default: all)')
    .option('--long-transaction <time>', 'warn of transactions older than this', '5min')
    .option('--json', 'print JSON instead of text')
    .action((name: string | undefined, flags: Flags, command: Command) => doctor(command, name, flags));
}

async function doctor(command: Command, name: string | undefined, { json, longTransaction }: Flags): Promise<void> {
  const longMs = at('--long-transaction', () => duration('1ms').parse(longTransaction, '.'));
  const all: (Finding & { database: string })[] = [];
  for (const database of chooseDatabases(configOf(command), name)) {
    const findings = await examineDatabase(database, longMs);
    all.push(...findings.map((finding) => ({ database: database.name, ...finding })));
    if (!json)
      console.log([`${printable(describeUpstream(database.primary))}`, ...findings.map(format), ''].join('\n'));
  }

  const [errors, warnings] = ['error', 'warning'].map(
    (level) => all.filter((finding) => finding.level === level).length,
  );
  const counted = (count: number, noun: string): string => `${count} ${noun}${count === 1 ? '' : 's'}`;
  console.log(json ? JSON.stringify(all, null, 2) : `${counted(errors, 'error')}, ${counted(warnings, 'warning')}.`);
  process.exitCode = errors > 0 ? 1 : warnings > 0 ? 2 : 0;
}

async function examineDatabase({ upstream, primary }: DatabaseConfig, longMs: number): Promise<Finding[]> {
  const { examine } = await import('../monitor/doctor/examine.js');
  const unreachable = (error: unknown): Finding[] => {
    if (!(error instanceof ConfigError)) throw error;
    const remedy = 'Check the address, the role and its password, and that pg_hba.conf admits them.';
    return [{ check: 'connection', level: 'error', message: error.message, remedy }];
  };
  return [
    ...(upstream === primary ? [] : await withClient(upstream, () => Promise.resolve([])).catch(unreachable)),
    ...(await withClient(primary, (_client, connection) => examine(connection, longMs)).catch(unreachable)),
  ];
}

function format({ check, level, message, remedy }: Finding): string {
  const margin = `  ${level.padEnd(9)}${check.padEnd(14)}`;
  return margin + printable(message) + (remedy ? `\n${' '.repeat(margin.length)}Remedy: ${printable(remedy)}` : '');
}
