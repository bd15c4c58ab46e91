import { once } from 'node:events';
import { connect, isIP, type Socket } from 'node:net';
import * as tls from 'node:tls';
import { serialize } from 'pg-protocol';
import { LoginStream } from './login-stream.js';

export const SSL_MODES = ['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full'] as const;
export type SslMode = (typeof SSL_MODES)[number];

/** The protocol's name in TLS's application-layer protocol negotiation. */
export const ALPN = 'postgresql';
export const KEEP_ALIVE_MS = 60_000;

/** Where a server is, and how to encrypt the way there. Plain data. */
export interface ServerAddress {
  /** A name, an IP address, or the directory of a Unix socket. */
  host: string;
  port: number;
  sslmode: SslMode;
  /** Start with the handshake instead of an SSLRequest. */
  directTls: boolean;
  /** The contents of PEM files. Without `ca`, a verifying mode uses Node's own roots. */
  pem: { ca?: string; cert?: string; key?: string };
}

export function isUnixSocket({ host }: ServerAddress): boolean {
  return host.startsWith('/');
}

export function socketPath(directory: string, port: number): string {
  return `${directory.replace(/\/$/, '')}/.s.PGSQL.${port}`;
}

export function describeAddress(address: ServerAddress): string {
  const { host, port } = address;
  return isUnixSocket(address) ? socketPath(host, port) : `${isIP(host) === 6 ? `[${host}]` : host}:${port}`;
}

/** Whether to use TLS, for each attempt that libpq would make. */
export function encryptionAttempts(address: ServerAddress): boolean[] {
  if (address.sslmode === 'disable' || isUnixSocket(address)) return [false];
  if (address.sslmode === 'allow') return [false, true];
  return address.sslmode === 'prefer' ? [true, false] : [true];
}

/** As in libpq, a root certificate makes even the modes that do not ask for it verify the chain. */
export function verification({ sslmode, pem }: ServerAddress): 'none' | 'chain' | 'full' {
  if (sslmode === 'verify-full') return 'full';
  return sslmode === 'verify-ca' || pem.ca !== undefined ? 'chain' : 'none';
}

/**
 * Makes one attempt to connect. Under `prefer`, a server without TLS yields a plain stream. Aborting `signal` destroys
 * the socket. `ip` picks one of the machines behind the host's name.
 */
export async function dial(
  address: ServerAddress,
  encrypt: boolean,
  signal: AbortSignal,
  ip = address.host,
): Promise<LoginStream> {
  signal.throwIfAborted();
  const socket = isUnixSocket(address)
    ? connect(socketPath(address.host, address.port))
    : connect({ host: ip, port: address.port, noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEP_ALIVE_MS });
  signal.addEventListener('abort', () => socket.destroy(), { once: true });
  try {
    const stream = new LoginStream(socket);
    await once(socket, 'connect', { signal });
    if (!encrypt || !(address.directTls || (await requestTls(stream, address)))) return stream;
    return new LoginStream(await handshake(stream.release(), address, signal));
  } catch (error) {
    socket.destroy();
    throw error;
  }
}

async function requestTls(stream: LoginStream, { sslmode }: ServerAddress): Promise<boolean> {
  stream.write(serialize.requestSsl());
  const answer = (await stream.read(1)).toString();
  // Nothing proves yet who is speaking, so not even an error's text is passed on.
  if (answer !== 'S' && answer !== 'N') throw new Error('the server gave an invalid answer to the request for TLS');
  if (stream.unread > 0) throw new Error('the server sent unencrypted data after its answer to the request for TLS');
  if (answer === 'N' && sslmode !== 'prefer') throw new Error(`the server has no TLS, which sslmode=${sslmode} needs`);
  return answer === 'S';
}

/** Parsing certificates takes milliseconds, which is too long to do for each client. */
const contexts = new WeakMap<ServerAddress, tls.SecureContext>();

async function handshake(socket: Socket, address: ServerAddress, signal: AbortSignal): Promise<tls.TLSSocket> {
  if (!contexts.has(address)) contexts.set(address, tls.createSecureContext({ ...address.pem }));
  const secure = tls.connect({
    socket,
    host: address.host,
    servername: isIP(address.host) ? undefined : address.host,
    secureContext: contexts.get(address),
    ALPNProtocols: [ALPN],
    rejectUnauthorized: verification(address) !== 'none',
    checkServerIdentity: verification(address) === 'full' ? tls.checkServerIdentity : () => undefined,
  });
  secure.on('error', () => {});
  await once(secure, 'secureConnect', { signal });
  if (address.directTls && secure.alpnProtocol !== ALPN) throw new Error('the server did not confirm ALPN');
  return secure;
}

/** A failure of the network or of TLS in one line. Node leaves the message empty when several addresses failed. */
export function describeFailure(error: unknown): string {
  if (error instanceof AggregateError) return error.errors.map(describeFailure).join('; ');
  return error instanceof Error ? error.message.trim() : String(error);
}
