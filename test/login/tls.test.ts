import { once } from 'node:events';
import * as tls from 'node:tls';
import pg from 'pg';
import { serialize } from 'pg-protocol';
import { afterAll, beforeAll, describe, expect, inject, test } from 'vitest';
import { resolveUpstream } from '../../src/config/upstream.js';
import { workingConfig } from '../../src/server/connect.js';
import { TlsAcceptor } from '../../src/wire/login/tls-acceptor.js';
import { connect, queryOnce } from '../support/client.js';
import { until } from '../support/until.js';
import { hasOpenssl } from './certificates.js';
import {
  cancelRequest,
  hasPsql,
  openDoor,
  psql,
  RawClient,
  SSL_REQUEST,
  startup,
  useDirectory,
  type DoorOptions,
} from './front-door.js';
import { IS_ENCRYPTED, startSecureServer, type SecureServer } from './secure-server.js';

describe.skipIf(!hasOpenssl)('TLS', () => {
  const directory = useDirectory();
  let the: SecureServer;
  beforeAll(async () => void (the = await startSecureServer(directory)));
  afterAll(() => the.postgres.destroy());

  describe('to clients', () => {
    const open = (options: DoorOptions = {}) =>
      openDoor({
        ...options,
        server: { port: the.postgres.port },
        access: { tls: new TlsAcceptor(the.proxy.cert, the.proxy.key), ...options.access },
      });
    const direct = async (port: number, ALPNProtocols?: string[]) => {
      const socket = tls.connect({ host: '127.0.0.1', port, ca: the.root.cert, ALPNProtocols });
      await once(socket, 'secureConnect');
      return new RawClient(socket);
    };

    test.skipIf(!hasPsql)('satisfies psql with verify-full', async () => {
      const url = `${(await open()).url()}?sslmode=verify-full&sslrootcert=`;
      expect(await psql(url + the.root.certPath)).toBe('postgres');
      expect(await psql(url + the.stranger.certPath)).toContain('certificate verify failed');
    });

    test.each(['postgres', 'direct'])('serves clients at once with sslnegotiation=%s', async (sslnegotiation) => {
      const door = await open();
      const answers = ['a', 'b', 'c', 'd'].map(async (letter) => {
        const client = await connect(door.url(), { ssl: { ca: the.root.cert }, sslnegotiation });
        const { rows } = await client.query(`SELECT repeat($1, 100000) AS text`, [letter]);
        expect(rows[0].text).toBe(letter.repeat(100_000));
      });
      await Promise.all(answers);
      expect(door.encrypted()).toEqual([true, true, true, true]);
    });

    test('needs ALPN if it is direct, and is not nested', async () => {
      const { port } = await open();
      expect((await (await direct(port)).fatal()).M).toContain('without ALPN');
      await expect(direct(port, ['h2'])).rejects.toThrow('no application protocol');
      const client = await direct(port, ['postgresql']);
      client.write(SSL_REQUEST);
      expect((await client.fatal()).M).toBe('unexpected SSL request');
    });

    test('refuses plain text behind the request, whenever it comes', async () => {
      const door = await open();
      const early = await RawClient.open(door.port, SSL_REQUEST, startup());
      expect(await early.fatal()).toMatchObject({ C: '08P01', M: 'received unencrypted data after SSL request' });

      const late = await RawClient.open(door.port, SSL_REQUEST);
      expect((await late.read(1)).toString()).toBe('S');
      late.write(startup());
      await late.ended();
      expect(door.connections).toEqual([]);
    });

    test('ends a handshake that stalls, without plain text', async () => {
      const client = await RawClient.open((await open({ loginTimeoutMs: 300 })).port, Buffer.of(0x16));
      await client.ended();
      expect(client.unread).toBe(0);
    });

    test('can be required', async () => {
      const door = await open({ access: { requireTls: true }, maxConnections: 1 });
      await expect(connect(door.url())).rejects.toMatchObject({ code: '28000', hint: 'Connect with sslmode=require.' });
      for (const round of [0, 1]) {
        await (await connect(door.url(), { ssl: { ca: the.root.cert } })).end();
        await until(() => door.connections[round].client.closed);
      }
    });

    test('carries cancel requests', async () => {
      const door = await open();
      const [client, canceller] = [await direct(door.port, ['postgresql']), await direct(door.port, ['postgresql'])];
      client.write(Buffer.concat([startup({}, 2), serialize.query('SELECT pg_sleep(50)')]));
      const key = (await client.next('K')).subarray(5);
      const sleeping = "SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
      await until(async () => (await queryOnce(the.postgres.url(), sleeping)).rowCount);
      canceller.write(cancelRequest(key));
      await canceller.ended();
      expect((await client.error()).C).toBe('57014');
      expect(door.calls).toEqual(['cancel postgres']);
    });
  });

  describe('to the server', () => {
    /** `t` or `f` for whether the link is encrypted, or the error: for a client, for the agent, and for psql. */
    async function outcomes(parameters: Record<string, string>) {
      const given = { host: '127.0.0.1', port: String(the.postgres.port), dbname: 'postgres', user: 'postgres' };
      const all = { ...given, ...parameters };
      const upstream = resolveUpstream(all, { HOME: directory }, expect.unreachable);
      const door = await openDoor({ server: upstream.address, access: { passwordless: 'local' } });
      const client = async () => (await queryOnce(door.url(`${all.user}:secret`), IS_ENCRYPTED)).rows[0].ssl;
      const agent = async () => {
        const own = new pg.Client(structuredClone(await workingConfig(upstream)));
        await own.connect();
        return (await own.query(IS_ENCRYPTED).finally(() => own.end())).rows[0].ssl ? 't' : 'f';
      };
      const results = [client, agent].map((run) => run().catch((error) => error.detail ?? error.message));
      if (hasPsql && !parameters.sslnegotiation) {
        results.push(psql(`postgres://?${new URLSearchParams(all)}`, IS_ENCRYPTED));
      }
      return Promise.all(results);
    }

    test.each([
      [{ sslmode: 'disable' }, /^f$/],
      [{ sslmode: 'disable', user: 'only_tls' }, /rejects connection/],
      [{ sslmode: 'allow' }, /^f$/],
      [{ sslmode: 'allow', user: 'only_tls' }, /^t$/],
      [{}, /^t$/],
      [{ user: 'only_plain' }, /^f$/],
      [{ port: 'plain' }, /^f$/],
      [{ sslrootcert: 'stranger' }, /^f$/],
      [{ sslmode: 'require', user: 'by_scram', password: 'secret' }, /^t$/],
      [{ sslmode: 'require', user: 'only_plain' }, /rejects connection/],
      [{ sslmode: 'require', port: 'plain' }, /has no TLS|not support SSL/],
      [{ sslmode: 'require', sslrootcert: 'stranger' }, /certificate/],
      [{ sslmode: 'verify-ca', sslrootcert: 'root', host: 'localhost', user: 'by_scram', password: 'secret' }, /^t$/],
      [{ sslmode: 'verify-ca', sslrootcert: 'stranger' }, /certificate/],
      [{ sslmode: 'verify-full', sslrootcert: 'root' }, /^t$/],
      [{ sslmode: 'verify-full', sslrootcert: 'root', host: 'localhost' }, /does not match/],
      [{ sslmode: 'verify-full', sslrootcert: 'stranger' }, /certificate/],
      [{ sslmode: 'require', user: 'by_cert', sslcert: 'client' }, /^t$/],
      [{ sslmode: 'verify-ca', sslrootcert: 'root', user: 'by_cert', sslcert: 'client' }, /^t$/],
    ])('follows libpq with %j', async (row, expected) => {
      const parameters = { ...row };
      if (row.port) parameters.port = String(inject('postgres').port);
      if (row.sslrootcert) parameters.sslrootcert = the[row.sslrootcert].certPath;
      if (row.sslcert) Object.assign(parameters, { sslcert: the.client.certPath, sslkey: the.client.keyPath });
      for (const outcome of await outcomes(parameters)) expect(outcome).toMatch(expected);
    });

    test('can be direct, where the server knows that', async () => {
      const results = await outcomes({ sslmode: 'require', sslnegotiation: 'direct' });
      expect(results.map((result) => result === 't')).toEqual(Array(2).fill(the.postgres.version >= 17));
    });
  });
});
