import { existsSync } from 'node:fs';
import { homedir, userInfo } from 'node:os';
import { join } from 'node:path';
import { createSecureContext } from 'node:tls';
import type pg from 'pg';
import {
  describeAddress,
  describeFailure,
  socketPath,
  SSL_MODES,
  verification,
  type ServerAddress,
} from '../wire/login/server-address.js';
import { at, ConfigError } from './config-error.js';
import { PARAMETERS, type ParameterName, type Parameters } from './connection-string.js';
import { findPassword, findService } from './libpq-files.js';
import { isShared, readTextFile } from './text-file.js';
import { integer, oneOf, type ValueType } from './value-types.js';

/** Where the common builds of libpq look for a socket when no host is named. */
const SOCKET_DIRECTORIES = ['/var/run/postgresql', '/tmp'];

/** Variables of libpq that change where it connects or whom it trusts, and that have no effect here. */
const UNSUPPORTED_VARIABLES = [
  'PGHOSTADDR',
  'PGREQUIREAUTH',
  'PGREQUIREPEER',
  'PGSSLCRL',
  'PGSSLCRLDIR',
  'PGSSLMINPROTOCOLVERSION',
  'PGTARGETSESSIONATTRS',
];

/** A database, and the proxy's own login to it. */
export interface Upstream {
  address: ServerAddress;
  database: string;
  user: string;
  password?: string;
  options?: string;
  applicationName: string;
  connectTimeoutMs: number;
  channelBinding: boolean;
  /** The PEM files that `address` has the contents of. */
  files: { sslrootcert?: string; sslcert?: string; sslkey?: string };
}

/** Completes a connection string as libpq does: from its service, the environment, defaults and the password file. */
export function resolveUpstream(given: Parameters, env: NodeJS.ProcessEnv, warn: (message: string) => void): Upstream {
  for (const name of UNSUPPORTED_VARIABLES) if (env[name]) warn(`${name} is not supported, and is ignored`);
  const home = env.HOME || homedir();
  const service = given.service ?? env.PGSERVICE;
  const serviceFiles = [env.PGSERVICEFILE || join(home, '.pg_service.conf')];
  if (env.PGSYSCONFDIR) serviceFiles.push(join(env.PGSYSCONFDIR, 'pg_service.conf'));
  const named = { ...(service && findService(service, serviceFiles)), ...given };

  const get = (name: ParameterName): string | undefined => named[name] ?? (env[PARAMETERS[name]] || undefined);
  const read = <T>(name: ParameterName, type: ValueType<T>, fallback: string): T =>
    at(named[name] ? name : PARAMETERS[name], () => type.parse(get(name) ?? fallback, '.'));
  const file = (name: ParameterName, usual: string): string | undefined =>
    get(name) ?? [join(home, '.postgresql', usual)].find(existsSync);

  const port = read('port', integer(1, 65535), '5432');
  const host = get('host') ?? SOCKET_DIRECTORIES.find((place) => existsSync(socketPath(place, port))) ?? 'localhost';
  if (host.includes(',')) throw new ConfigError('only one host is supported');
  const user = get('user') ?? systemUser();
  const database = get('dbname') ?? user;

  const systemRoots = get('sslrootcert') === 'system';
  const sslmode = read('sslmode', oneOf(SSL_MODES), systemRoots ? 'verify-full' : 'prefer');
  const directTls = read('sslnegotiation', oneOf(['postgres', 'direct']), 'postgres') === 'direct';
  const binding = read('channel_binding', oneOf(['disable', 'prefer', 'require']), 'prefer');
  const files: Upstream['files'] = {};
  if (sslmode !== 'disable' && !host.startsWith('/')) {
    files.sslrootcert = systemRoots ? undefined : file('sslrootcert', 'root.crt');
    files.sslcert = file('sslcert', 'postgresql.crt');
    files.sslkey = files.sslcert && (get('sslkey') ?? join(home, '.postgresql', 'postgresql.key'));
    if (sslmode.startsWith('verify') && !files.sslrootcert && !systemRoots) {
      throw new ConfigError(`sslmode=${sslmode} needs sslrootcert: a file of root certificates, or "system"`);
    }
  }
  if (systemRoots && sslmode !== 'verify-full') throw new ConfigError('sslrootcert=system needs sslmode=verify-full');
  if (directTls && SSL_MODES.indexOf(sslmode) < SSL_MODES.indexOf('require')) {
    throw new ConfigError('sslnegotiation=direct needs sslmode=require or stronger');
  }
  if (binding === 'require' && sslmode !== 'verify-full') {
    warn('channel_binding=require is treated as prefer; use sslmode=verify-full to be sure of the server');
  }

  let password = get('password');
  const passfile = get('passfile') ?? join(home, '.pgpass');
  if (password === undefined && existsSync(passfile)) {
    const hosts = SOCKET_DIRECTORIES.includes(host) ? [host, 'localhost'] : [host];
    if (isShared(passfile)) warn(`${passfile} is ignored, because others may read it; use chmod 600`);
    else password = findPassword(passfile, [hosts, [String(port)], [database], [user]]);
  }

  return {
    address: { host, port, sslmode, directTls, pem: readPem(files) },
    database,
    user,
    password,
    options: get('options'),
    applicationName: get('application_name') ?? 'tidbit',
    connectTimeoutMs: read('connect_timeout', integer(0, 86_400), '10') * 1000,
    channelBinding: binding !== 'disable',
    files,
  };
}

function systemUser(): string {
  try {
    return userInfo().username;
  } catch {
    throw new ConfigError('no user is named, and this process runs as a system user without a name');
  }
}

function readPem({ sslrootcert, sslcert, sslkey }: Upstream['files']): ServerAddress['pem'] {
  const [ca, cert, key] = [sslrootcert, sslcert, sslkey].map((path) => path && readTextFile(path));
  if (ca?.includes('CERTIFICATE-----') === false) throw new ConfigError(`${sslrootcert} has no certificate in PEM`);
  try {
    if (cert !== undefined) createSecureContext({ cert, key });
  } catch (error) {
    throw new ConfigError(`cannot use ${sslcert} with ${sslkey}: ${describeFailure(error)}`);
  }
  return { ca, cert, key };
}

export function describeUpstream({ user, address, database }: Upstream): string {
  return `${user}@${describeAddress(address)}/${database}`;
}

/** For node-postgres, as plain data that can be sent to a worker. */
export function clientConfig(upstream: Upstream, encrypt: boolean): pg.ClientConfig {
  const { address, database, user, password } = upstream;
  const config = {
    host: address.host,
    port: address.port,
    database,
    user,
    password,
    options: upstream.options,
    application_name: upstream.applicationName,
    connectionTimeoutMillis: upstream.connectTimeoutMs,
    keepAlive: true,
    enableChannelBinding: upstream.channelBinding,
    sslnegotiation: encrypt && address.directTls ? ('direct' as const) : ('postgres' as const),
    ssl: encrypt && { ...address.pem, rejectUnauthorized: verification(address) !== 'none' },
  };
  if (!encrypt || verification(address) !== 'chain') return config;

  // Checking the chain but not the name takes a function, and only its own URL parser makes pg supply one.
  const query = Object.entries({ host: address.host, port: address.port, user, password, ...upstream.files })
    .flatMap(([name, value]) => (value === undefined ? [] : [`${name}=${encodeURIComponent(value)}`]))
    .join('&');
  return {
    ...config,
    connectionString: `postgres:///${encodeURI(database)}?${query}&sslmode=verify-ca&uselibpqcompat=true`,
  };
}
