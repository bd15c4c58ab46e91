/** libpq's two forms of connection string. No message quotes a value, since a typo can put a password anywhere. */
import { ConfigError } from './config-error.js';
import type { ValueType } from './value-types.js';

/** The parameters that Tidbit knows, each with the variable that libpq falls back on. */
export const PARAMETERS = {
  host: 'PGHOST',
  port: 'PGPORT',
  dbname: 'PGDATABASE',
  user: 'PGUSER',
  password: 'PGPASSWORD',
  passfile: 'PGPASSFILE',
  service: 'PGSERVICE',
  options: 'PGOPTIONS',
  application_name: 'PGAPPNAME',
  connect_timeout: 'PGCONNECT_TIMEOUT',
  sslmode: 'PGSSLMODE',
  sslnegotiation: 'PGSSLNEGOTIATION',
  sslrootcert: 'PGSSLROOTCERT',
  sslcert: 'PGSSLCERT',
  sslkey: 'PGSSLKEY',
  channel_binding: 'PGCHANNELBINDING',
} as const;

export type ParameterName = keyof typeof PARAMETERS;
export type Parameters = Partial<Record<ParameterName, string>>;

export const connectionString: ValueType<Parameters> = {
  placeholder: 'url',
  parse: (text) => toParameters(/^postgres(ql)?:\/\//.test(text) ? splitUrl(text) : splitKeywords(text)),
  format: (parameters) =>
    Object.entries(parameters)
      .map(([name, value]) => `${name}=${name === 'password' ? '***' : quote(value)}`)
      .join(' '),
};

export function toParameters(pairs: string[][]): Parameters {
  const parameters: Parameters = {};
  for (const [name, value] of pairs) {
    if (!Object.hasOwn(PARAMETERS, name)) {
      const which = /^[a-z_]+$/.test(name) ? `"${name}"` : 'name';
      throw new ConfigError(`unsupported parameter ${which}: expected ${Object.keys(PARAMETERS).join(', ')}`);
    }
    if (value) parameters[name as ParameterName] = value;
  }
  return parameters;
}

const URL_PARTS =
  /^\w+:\/\/(?:([^:/]*)(?::([^/]*))?@)?(?:\[([^\]]+)\]|([^:/?@]*))(?::(\d*))?(?:\/([^?]*))?(?:\?(.*))?$/s;

/** The URL class would not do: it refuses an empty host after a user, and reads `+` and `#` differently. */
function splitUrl(url: string): string[][] {
  const parts = URL_PARTS.exec(url);
  if (!parts) {
    throw new ConfigError(
      'invalid URL: expected postgres://USER:PASSWORD@HOST:PORT/DATABASE, with one host, and with / written as %2F ' +
        'in a password',
    );
  }
  const [, user, password, ipv6, host = ipv6, port, dbname, query = ''] = parts;
  const pairs = [
    ...Object.entries({ host, port, dbname, user, password }),
    ...query.split('&').flatMap((pair) => (pair ? [pair.split(/=(.*)/s, 2)] : [])),
  ];
  try {
    return pairs
      .map(([name, value = '']) => [name, decodeURIComponent(value)])
      .map((pair) => (pair.join('=') === 'ssl=true' ? ['sslmode', 'require'] : pair));
  } catch {
    throw new ConfigError('invalid percent-encoding in the URL: write % as %25');
  }
}

function splitKeywords(text: string): string[][] {
  const pattern = /\s*(\w+)\s*=\s*(?:'((?:\\.|[^\\'])*)'|(?!')((?:\\.|[^\\\s])*))\s*/gsy;
  const matches = [...text.matchAll(pattern)];
  if (matches.map(([whole]) => whole).join('') !== text) {
    throw new ConfigError('expected a URL such as postgres://user@host/database, or "host=… dbname=…"');
  }
  return matches.map(([, name, quoted, bare = quoted]) => [name, bare.replace(/\\(.)/gs, '$1')]);
}

function quote(value: string): string {
  return /^[^\s'\\]+$/.test(value) ? value : `'${value.replace(/['\\]/g, '\\$&')}'`;
}
