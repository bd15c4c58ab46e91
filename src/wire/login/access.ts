import { BlockList, isIPv6 } from 'node:net';
import { SqlError } from '../sql-error.js';
import type { ScramSecret } from './scram.js';
import { isUnixSocket, type ServerAddress } from './server-address.js';
import type { TlsAcceptor } from './tls-acceptor.js';

export const PASSWORDLESS = ['never', 'auto', 'local', 'always'] as const;

/** An entry of the auth file. */
export interface KnownUser {
  /** What clients are checked against. */
  secret(): Promise<ScramSecret>;
  password?: Buffer;
}

/** Who may log in, and how. */
export interface Access {
  tls?: TlsAcceptor;
  /** Refuse clients that use TCP without TLS. */
  requireTls: boolean;
  users: ReadonlyMap<string, KnownUser>;
  /** Ask for the password itself, inside TLS, where SCRAM cannot be relayed. */
  askPassword: boolean;
  passwordless: (typeof PASSWORDLESS)[number];
}

/** Where a client comes from. Only the proxy's own system user can open a `private-socket`. */
export type Origin = 'private-socket' | 'socket' | 'loopback' | 'remote';

const LOOPBACK = new BlockList();
LOOPBACK.addSubnet('127.0.0.0', 8);
LOOPBACK.addAddress('::1', 'ipv6');

export function isLoopback(ip: string | undefined): boolean {
  return ip !== undefined && LOOPBACK.check(ip, isIPv6(ip) ? 'ipv6' : 'ipv4');
}

/**
 * A server that asks for no password has judged the proxy, not the client: by its address (`trust`), its system user
 * (`peer`) or its certificate (`cert`). Under `auto`, a client gets in only if it has those itself.
 */
export function checkPasswordless({ passwordless }: Access, origin: Origin, server: ServerAddress, user: string): void {
  const refuse = (detail: string, setting: string): never => {
    throw new SqlError('28000', `Tidbit refuses a login without a password for user "${user}"`, {
      detail: `The server asked for no password, ${detail}.`,
      hint: `Require one in pg_hba.conf, list the user in Tidbit's auth-file, or set passwordless to "${setting}".`,
    });
  };
  if (passwordless === 'always') return;
  if (origin === 'remote') refuse("but it sees Tidbit's address and not the client's", 'always');
  if (passwordless === 'never') refuse('and passwordless is set to "never"', 'local');
  if (passwordless === 'local' || origin === 'private-socket') return;
  if (isUnixSocket(server)) refuse("but on its Unix socket it sees Tidbit's system user and not the client's", 'local');
  if (server.pem.cert !== undefined) refuse("but it sees Tidbit's certificate and not the client's", 'local');
}
