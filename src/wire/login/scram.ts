/** The arithmetic of SCRAM-SHA-256 (RFC 5802 and 7677), for both of its sides. */
import { createHash, createHmac, pbkdf2, randomBytes } from 'node:crypto';
import { promisify } from 'node:util';
import saslprep from '@mongodb-js/saslprep';
import certificates from 'pg/lib/crypto/cert-signatures.js';

export const SCRAM = 'SCRAM-SHA-256';
export const SCRAM_PLUS = 'SCRAM-SHA-256-PLUS';
/** The header by which a client says that it binds the exchange to the certificate that it saw. */
export const BINDING_HEADER = 'p=tls-server-end-point,,';

/** What `pg_authid` keeps of a password: enough to check a login, but not to make one. */
export interface ScramSecret {
  iterations: number;
  salt: Buffer;
  storedKey: Buffer;
  serverKey: Buffer;
}

/** With the ClientKey, one can also log in. */
export interface ScramKeys extends ScramSecret {
  clientKey: Buffer;
}

export function parseScramSecret(text: string): ScramSecret | undefined {
  const match = /^SCRAM-SHA-256\$([1-9]\d*):([\w+/=]+)\$([\w+/]{43}=):([\w+/]{43}=)$/.exec(text);
  if (!match) return undefined;
  const [salt, storedKey, serverKey] = match.slice(2).map((part) => Buffer.from(part, 'base64'));
  return { iterations: Number(match[1]), salt, storedKey, serverKey };
}

export async function deriveKeys(
  password: Buffer,
  salt: Buffer = randomBytes(16),
  iterations = 4096,
): Promise<ScramKeys> {
  const salted = await promisify(pbkdf2)(normalise(password), salt, iterations, 32, 'sha256');
  const clientKey = hmac(salted, 'Client Key');
  return { iterations, salt, clientKey, storedKey: sha256(clientKey), serverKey: hmac(salted, 'Server Key') };
}

/** Postgres uses a password's bytes as they are if they are not UTF-8 or SASLprep refuses them. */
function normalise(password: Buffer): Buffer | string {
  try {
    return saslprep(new TextDecoder('utf-8', { fatal: true }).decode(password)) || password;
  } catch {
    return password;
  }
}

export function sha256(bytes: Buffer): Buffer {
  return createHash('sha256').update(bytes).digest();
}

export function hmac(key: Buffer, text: string): Buffer {
  return createHmac('sha256', key).update(text, 'latin1').digest();
}

/** Turns a ClientKey into the proof for an exchange, and that proof back into the ClientKey. */
export function mask(bytes: Buffer, { storedKey }: ScramSecret, exchange: string): Buffer {
  return Buffer.from(hmac(storedKey, exchange).map((byte, index) => byte ^ bytes[index]));
}

export function nonce(): string {
  return randomBytes(18).toString('base64');
}

/** The `c=` attribute: the header, and the certificate's hash if the header promises it. */
export function bindingAttribute(header: string, hash?: Buffer): string {
  return Buffer.concat([Buffer.from(header), ...(header === BINDING_HEADER && hash ? [hash] : [])]).toString('base64');
}

/** The `tls-server-end-point` of RFC 5929. Some kinds of signature, such as Ed25519, define none. */
export function certificateHash(certificate: Buffer | undefined): Buffer | undefined {
  if (!certificate) return undefined;
  try {
    const name = certificates.signatureAlgorithmHashFromCertificate(certificate);
    return createHash(name === 'MD5' || name === 'SHA-1' ? 'sha256' : name)
      .update(certificate)
      .digest();
  } catch {
    return undefined;
  }
}
