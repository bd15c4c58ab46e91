import { ConfigError } from './config-error.js';
import { DATABASE_SETTING_NAMES, keyOf, SETTING_NAMES, variableOf, type SettingName } from './settings.js';

/** A value as it was given, and where. */
export interface Given {
  value: unknown;
  place: string;
  /** Where its relative paths start. */
  directory: string;
}

export type GivenSettings = Partial<Record<SettingName, Given>>;

/** The command line, the environment, the file, or the options of the API. */
export interface Source {
  settings: GivenSettings;
  databases: Map<string, GivenSettings>;
}

export function environmentSource(env: NodeJS.ProcessEnv): Source {
  const values = Object.fromEntries(SETTING_NAMES.map((name) => [name, env[variableOf(name)] || undefined]));
  return objectSource(values, ([name]) => variableOf(name));
}

/** Takes keys in any of the usual spellings, and refuses those that it does not know. */
export function objectSource(
  { databases = {}, ...values }: Record<string, unknown>,
  placeOf: (path: string[]) => string,
  directory = '.',
): Source {
  const entriesOf = (table: unknown, path: string[]): [string, unknown][] => {
    if (typeof table === 'object' && table !== null && !Array.isArray(table)) return Object.entries(table);
    throw new ConfigError(`${placeOf(path)}: expected a table, as in [databases.shop]`);
  };
  const collect = (table: unknown, path: string[], names: readonly SettingName[]): GivenSettings => {
    const settings: GivenSettings = {};
    for (const [key, value] of entriesOf(table, path)) {
      const place = placeOf([...path, key]);
      const name = findName(key, names);
      if (!name) throw new ConfigError(`${place}: ${explainUnknown(key, names)}`);
      if (settings[name]) throw new ConfigError(`${place}: already set at ${settings[name].place}`);
      if (value !== undefined) settings[name] = { value, place, directory };
    }
    return settings;
  };

  const source: Source = { settings: collect(values, [], SETTING_NAMES), databases: new Map() };
  for (const [name, table] of entriesOf(databases, ['databases'])) {
    const settings = collect(table, ['databases', name], DATABASE_SETTING_NAMES);
    if (!settings.upstream) throw new ConfigError(`${placeOf(['databases', name])}: upstream is missing`);
    source.databases.set(name, settings);
  }
  return source;
}

function findName(key: string, names: readonly SettingName[]): SettingName | undefined {
  return names.find((name) => name.toLowerCase() === key.replace(/[-_]/g, '').toLowerCase());
}

function explainUnknown(key: string, names: readonly SettingName[]): string {
  if (findName(key, SETTING_NAMES)) return 'this setting belongs above the first [databases.…]';
  const [best] = names.map(keyOf).sort((a, b) => likeness(b, key) - likeness(a, key));
  return `unknown setting${likeness(best, key) >= 0.5 ? `; did you mean "${best}"?` : ''}`;
}

/** The share of adjacent pairs of letters that two words have in common. */
function likeness(a: string, b: string): number {
  const pairs = [...a.slice(1)].filter((letter, index) => b.includes(a[index] + letter));
  return (2 * pairs.length) / (a.length + b.length - 2);
}
