import { Command, Option } from 'commander';
import { loadConfig, type Config } from '../config/config.js';
import { keyOf, SETTING_NAMES, settingOf, type SettingName } from '../config/settings.js';
import { objectSource } from '../config/source.js';

/** A command that takes `--config` and every setting, so that all can share their flags. Its help lists `shown`. */
export function configuredCommand(name: string, shown: readonly SettingName[] = SETTING_NAMES): Command {
  const command = new Command(name).option('-c, --config <path>', 'TOML file of settings');
  for (const setting of SETTING_NAMES) command.addOption(optionOf(setting).hideHelp(!shown.includes(setting)));
  return command.addHelpText(
    'after',
    `
A setting such as --log-level can also be given as TIDBIT_LOG_LEVEL, or as log-level in the file.
PG* variables and ~/.pgpass complete a URL as they do for psql.`,
  );
}

export function configOf(command: Command): Config {
  const flags = command.opts<Record<string, unknown> & { config?: string }>();
  const values = Object.fromEntries(SETTING_NAMES.map((name) => [name, flags[name]]));
  return loadConfig(
    objectSource(values, ([name]) => `--${keyOf(name)}`),
    flags.config,
  );
}

function optionOf(name: SettingName): Option {
  const { type, help, default: fallback } = settingOf(name);
  const choices = type.placeholder?.includes('|') ? type.placeholder.replaceAll('|', ', ') : undefined;
  const value = type.placeholder ? `<${choices ? 'choice' : type.placeholder}>` : '[on|off]';
  const notes = [choices, type.placeholder && fallback && `default: ${fallback}`].filter(Boolean).join('; ');
  const option = new Option(`--${keyOf(name)} ${value}`, notes ? `${help} (${notes})` : help);
  return type.many ? option.argParser((text, earlier: string[] = []) => [...earlier, text]) : option;
}
