import { execFileSync, spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';

export const hasOpenssl = spawnSync('openssl', ['version']).status === 0;

export interface Certificate {
  cert: string;
  key: string;
  certPath: string;
  keyPath: string;
}

/** A root certificate, or with `issuer` one that is valid for the IP address 127.0.0.1 and for no host name. */
export function makeCertificate(directory: string, name: string, issuer?: Certificate): Certificate {
  const [certPath, keyPath] = [join(directory, `${name}.crt`), join(directory, `${name}.key`)];
  const openssl = (words: string, paths: string[], input?: Buffer) =>
    execFileSync('openssl', [...words.split(' '), ...paths], { input, stdio: 'pipe' });
  const request = `req -new -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=${name}`;
  if (issuer) {
    const signing = openssl(`${request} -addext subjectAltName=IP:127.0.0.1`, ['-keyout', keyPath]);
    const paths = ['-CA', issuer.certPath, '-CAkey', issuer.keyPath, '-out', certPath];
    openssl('x509 -req -days 2 -copy_extensions copy', paths, signing);
  } else {
    openssl(`${request} -x509 -days 2`, ['-keyout', keyPath, '-out', certPath]);
  }
  return { cert: readFileSync(certPath, 'utf8'), key: readFileSync(keyPath, 'utf8'), certPath, keyPath };
}
