import { availableParallelism, totalmem } from 'node:os';
import { PASSWORDLESS } from '../wire/login/access.js';
import { connectionString } from './connection-string.js';
import * as types from './value-types.js';

export interface Setting<T> {
  type: types.ValueType<T>;
  help: string;
  /** As an operator would write it. */
  default?: string;
}

/** Half of the machine, or of the container if that has less. The rest is for Node's heaps and for building. */
function halfOfMemory(): string {
  return `${Math.floor(Math.min(totalmem(), process.constrainedMemory() || Infinity) / 2 / 2 ** 20)}MB`;
}

/**
 * Every setting. An entry such as `maxMemory` gives the flag `--max-memory`, the variable `TIDBIT_MAX_MEMORY`, the
 * key `max-memory` in the file, and the option `maxMemory` of `startTidbit`. Each has a heading in
 * docs/configuration.md.
 */
// prettier-ignore
export const SETTINGS = {
  upstream: { type: connectionString, help: "the database to serve, with Tidbit's own login to it" },
  primary: { type: connectionString, help: 'where to build indexes from, if the upstream is a standby' },
  sessionPooler: { type: types.flag, default: 'false', help: 'the upstream is a pooler that never shares a server connection' },
  tables: { type: types.listOf({ ...types.text, placeholder: 'table' }), help: 'hold the indexes of these tables only' },
  listen: { type: types.listOf(types.listenAddress), default: `127.0.0.1:${types.DEFAULT_PORT}`, help: 'HOST:PORT, or the directory for a Unix socket' },
  socketMode: { type: types.permissions, default: '0777', help: 'permissions of the Unix sockets' },
  tlsCert: { type: types.path, help: 'certificate chain for clients, in PEM' },
  tlsKey: { type: types.path, help: 'its private key, in PEM' },
  requireTls: { type: types.flag, default: 'false', help: 'refuse clients that use TCP without TLS' },
  authFile: { type: types.path, help: 'users whose passwords Tidbit checks itself' },
  askPassword: { type: types.flag, default: 'false', help: 'ask for the password inside TLS where SCRAM cannot be relayed' },
  passwordless: { type: types.oneOf(PASSWORDLESS), default: 'auto', help: 'who may log in if the server asks for no password' },
  maxConnections: { type: types.integer(1, 1_000_000), default: '1000', help: 'most clients at a time' },
  loginTimeout: { type: types.duration('1ms'), default: '1min', help: 'time for a client to log in' },
  shutdownTimeout: { type: types.duration('0'), default: '25s', help: 'time for transactions to finish at shutdown' },
  maxMessageSize: { type: types.size('1kB', '1GB'), default: '1GB', help: 'largest message from a client' },
  dataDir: { type: types.path, help: 'directory for checkpoints of the indexes' },
  checkpointInterval: { type: types.duration('0'), default: '5min', help: 'time between checkpoints; 0 for no timer' },
  checkpointRetention: { type: types.duration('1ms', '365d'), default: '7d', help: 'how long the database keeps the marks that a checkpoint needs' },
  maxMemory: { type: types.size('1kB', '1024TB'), default: halfOfMemory(), help: 'memory for indexes' },
  workers: { type: types.integer(1, 256), default: String(Math.min(availableParallelism(), 16)), help: 'threads that evaluate large queries' },
  refreshInterval: { type: types.duration('1ms'), default: '50ms', help: 'how often indexes take in new writes' },
  verifyFraction: { type: types.fraction, default: '0', help: 'share of accelerated statements to check against Postgres' },
  slowStatement: { type: types.duration('0'), default: '10ms', help: 'the advisor learns from reads that take this long; 0 for none' },
  http: { type: types.tcpAddress, help: 'HOST:PORT for the dashboard, /metrics and /healthz' },
  httpToken: { type: types.token, help: 'what HTTP clients must present; needed beyond loopback' },
  httpTls: { type: types.flag, default: 'false', help: 'serve HTTPS, with tls-cert and tls-key' },
  httpQuery: { type: types.flag, default: 'false', help: 'serve POST /query' },
  httpQueryConnections: { type: types.integer(1, 10_000), default: '10', help: 'most connections for POST /query' },
  httpQueryTimeout: { type: types.duration('1ms'), default: '30s', help: 'time for one POST /query' },
  httpQueryMaxBody: { type: types.size('1kB', '16MB'), default: '256kB', help: 'largest request to POST /query' },
  httpQueryMaxResult: { type: types.size('1kB', '1024TB'), default: '256MB', help: 'largest result of POST /query' },
  queryLog: { type: types.oneOf(['off', 'shapes', 'values']), default: 'off', help: 'log statements, without or with their values' },
  logLevel: { type: types.oneOf(['trace', 'debug', 'info', 'warn', 'error', 'silent']), default: 'info', help: 'least severe messages to log' },
} satisfies Record<string, Setting<unknown>>;

export type SettingName = keyof typeof SETTINGS;

/** Sizes are in bytes, and times in milliseconds. */
export type Settings = {
  [Name in SettingName]:
    | ReturnType<(typeof SETTINGS)[Name]['type']['parse']>
    | ((typeof SETTINGS)[Name] extends { default: string } ? never : undefined);
};

export const SETTING_NAMES = Object.keys(SETTINGS) as SettingName[];

/** Those that each `[databases.NAME]` has for itself. */
export const DATABASE_SETTING_NAMES = ['upstream', 'primary', 'tables'] as const;

export function settingOf(name: SettingName): Setting<unknown> {
  return SETTINGS[name];
}

export function keyOf(name: string): string {
  return name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
}

export function variableOf(name: string): string {
  return `TIDBIT_${keyOf(name).replaceAll('-', '_').toUpperCase()}`;
}
