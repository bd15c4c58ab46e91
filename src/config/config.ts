import { isLoopback } from '../wire/login/access.js';
import { at, ConfigError } from './config-error.js';
import type { Parameters } from './connection-string.js';
import { fileSource } from './file-source.js';
import {
  DATABASE_SETTING_NAMES,
  keyOf,
  SETTING_NAMES,
  settingOf,
  type SettingName,
  type Settings,
} from './settings.js';
import { environmentSource, type Given, type GivenSettings, type Source } from './source.js';
import { resolveUpstream, type Upstream } from './upstream.js';

/** A database whose indexes the proxy holds. */
export interface DatabaseConfig {
  /** What clients call it. */
  name: string;
  /** Where clients go. */
  upstream: Upstream;
  /** Where the agent goes: the same, unless clients go to a standby. */
  primary: Upstream;
  tables?: string[];
}

export interface Config {
  settings: Settings;
  /** Where each setting was given, unless it has its default. */
  places: Partial<Record<SettingName, string>>;
  databases: DatabaseConfig[];
  /** The server of all databases that are not configured. */
  fallback?: Upstream;
  warnings: string[];
}

/** Each setting comes from the first that has it: `first` (flags or options), the environment, the file, its default. */
export function loadConfig(first: Source, file?: string, env: NodeJS.ProcessEnv = process.env): Config {
  file ??= env.TIDBIT_CONFIG;
  const sources = [...(file ? [fileSource(file)] : []), environmentSource(env), first];
  const given: GivenSettings = {};
  for (const source of sources) Object.assign(given, source.settings);
  const settings = parseSettings(given, SETTING_NAMES);
  checkTogether(settings, given);

  const warnings = new Set<string>();
  const resolve = (parameters: Parameters, place = 'upstream'): Upstream =>
    at(place, () => resolveUpstream(parameters, env, (message) => warnings.add(message)));
  const databaseOf = (own: GivenSettings, name?: string): DatabaseConfig => {
    const { upstream: parameters, primary, tables } = parseSettings(own, DATABASE_SETTING_NAMES);
    const upstream = resolve({ ...(name && { dbname: name }), ...parameters }, own.upstream?.place);
    return {
      name: name ?? upstream.database,
      upstream,
      primary: primary
        ? resolve({ dbname: upstream.database, user: upstream.user, ...primary }, own.primary?.place)
        : upstream,
      tables,
    };
  };

  const named = new Map(sources.flatMap((source) => [...source.databases]));
  const databases = [...named].map(([name, own]) => databaseOf(own, name));
  const main = settings.upstream || named.size === 0 ? databaseOf(given) : undefined;
  if (main && !named.has(main.name)) databases.unshift(main);
  else if (given.primary ?? given.tables) {
    throw new ConfigError(`${(given.primary ?? given.tables)!.place}: this belongs in a [databases.…] table`);
  }

  const places = Object.fromEntries(Object.entries(given).map(([name, { place }]) => [name, place]));
  return { settings, places, databases, fallback: main?.upstream, warnings: [...warnings] };
}

function parseSettings<Name extends SettingName>(given: GivenSettings, names: readonly Name[]): Pick<Settings, Name> {
  const entries = names.map((name) => {
    const fallback = { value: settingOf(name).default, place: keyOf(name), directory: '.' };
    return [name, parseSetting(name, given[name] ?? fallback)];
  });
  return Object.fromEntries(entries) as Pick<Settings, Name>;
}

function parseSetting(name: SettingName, { value, place, directory }: Given): unknown {
  if (value === undefined) return undefined;
  const { type } = settingOf(name);
  return at(place, () => {
    const parts: unknown[] = type.many && Array.isArray(value) ? value : [value];
    if (!parts.every((part) => ['string', 'number', 'boolean'].includes(typeof part))) {
      throw new ConfigError(type.many ? 'expected a list of strings' : 'expected a single value');
    }
    if (value === '') throw new ConfigError('the value is empty');
    return type.parse(parts.join(',').trim(), directory);
  });
}

function checkTogether(settings: Settings, given: GivenSettings): void {
  const needs = {
    tlsCert: 'tlsKey',
    tlsKey: 'tlsCert',
    requireTls: 'tlsCert',
    askPassword: 'tlsCert',
    httpTls: 'tlsCert',
    httpQuery: 'http',
  } as const;
  for (const [name, other] of Object.entries(needs) as [SettingName, SettingName][]) {
    if (settings[name] && !settings[other]) throw new ConfigError(`${given[name]?.place}: needs ${keyOf(other)}`);
  }
  if (settings.http && !isLoopbackHost(settings.http.host) && !settings.httpToken) {
    throw new ConfigError(`${given.http?.place}: needs http-token, because ${settings.http.host} is not loopback`);
  }
  if (settings.listen.length === 0) throw new ConfigError(`${given.listen?.place}: needs at least one address`);
}

export function isLoopbackHost(host: string): boolean {
  return host.toLowerCase() === 'localhost' || isLoopback(host);
}
