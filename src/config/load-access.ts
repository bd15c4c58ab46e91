import type { Access } from '../wire/login/access.js';
import { describeFailure } from '../wire/login/server-address.js';
import { TlsAcceptor } from '../wire/login/tls-acceptor.js';
import { readAuthFile } from './auth-file.js';
import { at, ConfigError } from './config-error.js';
import type { Config } from './config.js';
import { isShared, readTextFile } from './text-file.js';

/** Reads the certificate, its key and the auth file: at the start, and again on each reload. */
export function loadAccess({ settings, places }: Config, warn: (message: string) => void): Access {
  const { tlsCert, tlsKey, authFile, requireTls, askPassword, passwordless } = settings;
  const tls = tlsCert && tlsKey ? at(places.tlsCert!, () => loadTls(tlsCert, tlsKey)) : undefined;
  const users: Access['users'] = authFile ? at(places.authFile!, () => readAuthFile(authFile)) : new Map();
  if (authFile && users.size === 0) warn(`${authFile} lists no users`);
  for (const path of [tlsKey, authFile]) {
    if (path && isShared(path)) warn(`${path} holds secrets, but others may read it; use chmod 600`);
  }
  return { tls, users, requireTls, askPassword, passwordless };
}

function loadTls(certPath: string, keyPath: string): TlsAcceptor {
  const [cert, key] = [readTextFile(certPath), readTextFile(keyPath)];
  try {
    return new TlsAcceptor(cert, key);
  } catch (error) {
    const reason = key.includes('ENCRYPTED') ? 'the key has a passphrase' : describeFailure(error);
    throw new ConfigError(`cannot use ${certPath} with ${keyPath}: ${reason}`);
  }
}
