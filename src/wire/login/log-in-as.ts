/** The proxy's own login to the server, on behalf of a client whose password or keys it has. */
import { createHash } from 'node:crypto';
import { serialize } from 'pg-protocol';
import { protocolViolation, SqlError } from '../sql-error.js';
import { Auth, encodePassword, mechanismsOf, type AuthRequest } from './auth-messages.js';
import * as scram from './scram.js';
import type { ServerLink } from './server-link.js';

/** A password, or the keys that a client revealed. */
export type Credential = Buffer | scram.ScramKeys;

/** Answers `request` and what follows it, up to and including AuthenticationOk. */
export async function logInAs(
  link: ServerLink,
  request: AuthRequest,
  user: string,
  credential: Credential,
): Promise<void> {
  if (request.code === Auth.Ok) return;
  if (mechanismsOf(request).includes(scram.SCRAM)) {
    await exchangeScram(link, request, user, credential);
  } else if (request.code === Auth.Cleartext && Buffer.isBuffer(credential)) {
    link.stream.write(encodePassword(credential));
  } else if (request.code === Auth.Md5 && Buffer.isBuffer(credential)) {
    link.stream.write(serialize.password(`md5${md5(md5(credential, user), request.data)}`));
  } else {
    throw new SqlError('28000', `Tidbit cannot log in to the server as user "${user}"`, {
      detail: "The server asks for a kind of authentication that the user's entry in the auth file cannot answer.",
      hint: 'Use scram-sha-256 in pg_hba.conf, or remove the entry so that the login is relayed.',
    });
  }
  await expect(link, Auth.Ok);
}

async function exchangeScram(
  link: ServerLink,
  request: AuthRequest,
  user: string,
  credential: Credential,
): Promise<void> {
  const hash = scram.certificateHash(link.certificate);
  const bound = hash !== undefined && mechanismsOf(request).includes(scram.SCRAM_PLUS);
  // `y` lets the server notice that somebody on the way removed its offer.
  const header = bound ? scram.BINDING_HEADER : hash ? 'y,,' : 'n,,';
  const clientNonce = scram.nonce();
  const clientFirst = `n=,r=${clientNonce}`;
  link.stream.write(
    serialize.sendSASLInitialResponseMessage(bound ? scram.SCRAM_PLUS : scram.SCRAM, header + clientFirst),
  );

  const serverFirst = await expect(link, Auth.SaslContinue);
  const [, nonce, salt, iterations] = /^r=([^,]+),s=([^,]+),i=([1-9]\d{0,8})(?:,|$)/.exec(serverFirst) ?? [];
  if (!nonce?.startsWith(clientNonce)) throw protocolViolation('malformed SCRAM message from server');
  const keys = await keysFor(credential, user, Buffer.from(salt, 'base64'), Number(iterations));

  const clientFinal = `c=${scram.bindingAttribute(header, hash)},r=${nonce}`;
  const exchange = `${clientFirst},${serverFirst},${clientFinal}`;
  const proof = scram.mask(keys.clientKey, keys, exchange).toString('base64');
  link.stream.write(serialize.sendSCRAMClientFinalMessage(`${clientFinal},p=${proof}`));

  const [signature] = (await expect(link, Auth.SaslFinal)).split(',');
  if (signature !== `v=${scram.hmac(keys.serverKey, exchange).toString('base64')}`) {
    throw new SqlError('28000', 'incorrect server signature', { detail: 'The server does not know the password.' });
  }
}

async function keysFor(
  credential: Credential,
  user: string,
  salt: Buffer,
  iterations: number,
): Promise<scram.ScramKeys> {
  if (Buffer.isBuffer(credential)) return scram.deriveKeys(credential, salt, iterations);
  if (credential.salt.equals(salt) && credential.iterations === iterations) return credential;
  throw new SqlError('28P01', `the secret of user "${user}" in Tidbit's auth file is not the server's`, {
    detail: 'Setting a password makes a new secret, even if the password stays the same.',
    hint: 'Copy rolpassword from pg_authid again, or put the password itself in the auth file.',
  });
}

async function expect(link: ServerLink, code: number): Promise<string> {
  const request = await link.readRequest();
  if (request.code !== code) throw protocolViolation(`unexpected authentication request ${request.code} from server`);
  return request.data.toString('latin1');
}

function md5(first: Buffer | string, second: Buffer | string): string {
  return createHash('md5').update(first).update(second).digest('hex');
}
