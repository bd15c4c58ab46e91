import { queryOnce } from '../support/client.js';
import { startPostgres } from '../support/postgres.js';
import { makeCertificate } from './certificates.js';

/** Each is named after its line of pg_hba.conf, and has the password `secret`. */
const ROLES = {
  by_password: 'host all by_password all password',
  by_md5: 'host all by_md5 all md5',
  by_scram: 'host all by_scram all scram-sha-256',
  by_cert: 'hostssl all by_cert all cert',
  only_tls: 'hostnossl all only_tls all reject',
  only_plain: 'hostssl all only_plain all reject',
};

/** A server with TLS and a role for each kind of login, and certificates that all but `stranger` have from `root`. */
export async function startSecureServer(directory: string) {
  const [root, stranger] = ['root', 'stranger'].map((name) => makeCertificate(directory, name));
  const [own, proxy, client] = ['server', 'proxy', 'by_cert'].map((name) => makeCertificate(directory, name, root));
  const postgres = await startPostgres({
    settings: { ssl: 'on', ssl_ca_file: 'root.crt' },
    files: { 'server.crt': own.cert, 'server.key': own.key, 'root.crt': root.cert },
    hba: Object.values(ROLES),
  });
  const statements = Object.keys(ROLES).map(
    (role) => `SET password_encryption = '${role === 'by_md5' ? 'md5' : 'scram-sha-256'}';
               CREATE ROLE ${role} LOGIN PASSWORD 'secret'`,
  );
  await queryOnce(postgres.url(), statements.join(';'));
  return { postgres, root, stranger, own, proxy, client };
}

export type SecureServer = Awaited<ReturnType<typeof startSecureServer>>;

export const IS_ENCRYPTED = 'SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()';
