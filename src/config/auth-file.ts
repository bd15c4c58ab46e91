import type { KnownUser } from '../wire/login/access.js';
import { deriveKeys, parseScramSecret, type ScramSecret } from '../wire/login/scram.js';
import { at, ConfigError } from './config-error.js';
import { readTextFile } from './text-file.js';

const ENTRY = /^"((?:""|[^"])+)"\s+"((?:""|[^"])+)"\s*(?:[#;].*)?$/;

/** Reads lines of `"user" "password or SCRAM secret"`, the form that PgBouncer uses. No message quotes a line. */
export function readAuthFile(path: string): Map<string, KnownUser> {
  const users = new Map<string, KnownUser>();
  const lines = readTextFile(path).split('\n');
  for (const [index, line] of lines.map((text) => text.trim()).entries()) {
    if (/^([#;]|$)/.test(line)) continue;
    at(`${path} line ${index + 1}`, () => {
      const fields = ENTRY.exec(line)?.slice(1);
      if (!fields) throw new ConfigError('expected "user" "password or secret", each in straight double quotes');
      const [name, credential] = fields.map((field) => field.replaceAll('""', '"'));
      if (users.has(name)) throw new ConfigError(`user ${JSON.stringify(name)} is listed twice`);
      users.set(name, knownUser(credential));
    });
  }
  return users;
}

function knownUser(credential: string): KnownUser {
  if (/^md5[\da-f]{32}$/.test(credential)) {
    throw new ConfigError('an MD5 hash cannot check a SCRAM login; remove the line, and the login is relayed');
  }
  if (/^\s*SCRAM-SHA-256/i.test(credential)) {
    const secret = parseScramSecret(credential);
    if (!secret) throw new ConfigError('the SCRAM secret is damaged; copy rolpassword from pg_authid again');
    return { secret: () => Promise.resolve(secret) };
  }
  // Deriving is slow by design, so it waits for the user's first login.
  const password = Buffer.from(credential);
  let secret: Promise<ScramSecret> | undefined;
  return { password, secret: () => (secret ??= deriveKeys(password)) };
}
