import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { serialize } from 'pg-protocol';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { readAuthFile } from '../../src/config/auth-file.js';
import { Auth, encodeAuthRequest, encodeSaslRequest } from '../../src/wire/login/auth-messages.js';
import { LoginStream } from '../../src/wire/login/login-stream.js';
import { readStartupPacket } from '../../src/wire/login/startup-packet.js';
import { TlsAcceptor } from '../../src/wire/login/tls-acceptor.js';
import { connect, queryOnce } from '../support/client.js';
import { hasOpenssl, type Certificate } from './certificates.js';
import {
  fakeServer,
  hasPsql,
  openDoor,
  psql,
  RawClient,
  startup,
  useDirectory,
  type DoorOptions,
} from './front-door.js';
import { startSecureServer, type SecureServer } from './secure-server.js';

describe.skipIf(!hasOpenssl)('logging in', () => {
  const directory = useDirectory();
  const withPsql = test.skipIf(!hasPsql);
  let the: SecureServer;
  beforeAll(async () => void (the = await startSecureServer(directory)));
  afterAll(() => the.postgres.destroy());

  const open = ({ server, ...rest }: DoorOptions = {}) =>
    openDoor({ ...rest, server: { port: the.postgres.port, ...server } });
  const tlsOf = ({ cert, key }: Certificate) => new TlsAcceptor(cert, key);
  const secretOf = async (role: string) =>
    (await queryOnce(the.postgres.url(), `SELECT rolpassword FROM pg_authid WHERE rolname = '${role}'`)).rows[0]
      .rolpassword;
  const listing = (role: string, credential: string) => {
    writeFileSync(join(directory, 'users'), `"${role}" "${credential}"\n`);
    return readAuthFile(join(directory, 'users'));
  };

  describe('by relay', () => {
    test.each(['by_password', 'by_md5', 'by_scram'])('works %s, and no password is logged', async (role) => {
      const door = await open();
      expect((await queryOnce(door.url(`${role}:secret`), 'SELECT user')).rows).toEqual([{ user: role }]);
      await expect(connect(door.url(`${role}:mistaken`))).rejects.toMatchObject({ code: '28P01', file: 'auth.c' });
      expect(door.logs.join()).toContain('password authentication failed');
      expect(door.logs.join()).not.toMatch(/secret|mistaken/);
    });

    withPsql("works with psql's defaults when at most one side has TLS", async () => {
      for (const options of [
        { server: { sslmode: 'disable' } },
        { server: { sslmode: 'require' } },
        { server: { sslmode: 'disable' }, access: { tls: tlsOf(the.proxy), requireTls: true } },
      ] as const) {
        const door = await open(options);
        for (const role of ['by_password', 'by_md5', 'by_scram']) {
          expect(await psql(door.url(`${role}:secret`))).toBe(role);
        }
      }
    });

    withPsql("keeps channel binding if the proxy has the server's certificate", async () => {
      const door = await open({ access: { tls: tlsOf(the.own) } });
      expect(await psql(`${door.url('by_scram:secret')}?channel_binding=require`)).toBe('by_scram');
    });

    withPsql('explains why channel binding fails between two certificates, and its advice works', async () => {
      const door = await open({ access: { tls: tlsOf(the.proxy) } });
      const url = door.url('by_scram:secret');
      const explanation = /channel binding cannot be relayed.*HINT: .*channel_binding=disable/s;
      expect(await psql(`${url}?sslmode=require`)).toMatch(explanation);
      expect(await psql(url)).toBe('by_scram'); // Under `prefer`, libpq tries again without TLS.
      expect(await psql(`${url}?channel_binding=disable`)).toBe('by_scram');

      door.listener.access = { ...door.listener.access, askPassword: true };
      expect(await psql(url)).toBe('by_scram');
      expect(door.encrypted()).toEqual([false, true, true]);
      expect(await psql(`${door.url('by_scram:mistaken')}?sslmode=require`)).toContain('authentication failed');
    });

    test('never asks for the password itself outside TLS', async () => {
      const door = await open({ access: { tls: tlsOf(the.proxy), askPassword: true } });
      const client = await RawClient.open(door.port, startup({ user: 'by_scram' }));
      expect(await client.next('R')).toEqual(encodeSaslRequest(['SCRAM-SHA-256']));
    });

    test.each([
      [serialize.query('SELECT'), 'expected password response, got message type 81'],
      [Buffer.from('p\x7f\0\0\0'), 'invalid message length'],
    ])('takes nothing but a short answer before the login is complete', async (bytes, message) => {
      const client = await RawClient.open((await open()).port, startup({ user: 'by_password' }), bytes);
      expect(await client.fatal()).toMatchObject({ C: '08P01', M: message });
    });

    test('tells a waiting client that the server has gone', async () => {
      const port = await fakeServer((socket) => socket.once('data', () => socket.end(encodeAuthRequest(3))));
      const client = await RawClient.open((await open({ server: { port, sslmode: 'disable' } })).port, startup());
      expect((await client.fatal()).C).toBe('08006');
    });
  });

  describe('with the auth file', () => {
    withPsql("a secret serves psql's defaults with TLS on both sides, and binds the channel", async () => {
      const users = listing('by_scram', await secretOf('by_scram'));
      const door = await open({ server: { sslmode: 'require' }, access: { tls: tlsOf(the.proxy), users } });
      for (const query of ['', '?channel_binding=require', '?channel_binding=disable', '?sslmode=disable']) {
        expect(await psql(door.url('by_scram:secret') + query)).toBe('by_scram');
      }
      expect(door.encrypted()).toEqual([true, true, true, false]);
      expect(await psql(door.url('by_scram:mistaken'))).toContain('password authentication failed for user "by_scram"');
    });

    test.each(['by_password', 'by_md5', 'by_scram', 'postgres'])('a password serves %s', async (role) => {
      const door = await open({ access: { users: listing(role, 'secret'), passwordless: 'never' } });
      expect((await queryOnce(door.url(`${role}:secret`), 'SELECT user')).rows).toEqual([{ user: role }]);
      await expect(connect(door.url(`${role}:mistaken`))).rejects.toMatchObject({ code: '28P01' });
      expect(door.connections).toHaveLength(1);
    });

    withPsql.each(['pä\u00ADss\u00A0Ⅸ', 'emoji\u00A0😀'])(
      'the password %j is prepared like libpq',
      async (password) => {
        await queryOnce(the.postgres.url(), `ALTER ROLE by_password PASSWORD '${password}'`);
        const door = await open({ access: { users: listing('by_password', password) } });
        expect(await psql(door.url(`by_password:${encodeURIComponent(password)}`))).toBe('by_password');
        await queryOnce(the.postgres.url(), `ALTER ROLE by_password PASSWORD 'secret'`);
      },
    );

    test('a secret that the server no longer has is explained', async () => {
      const door = await open({ access: { users: listing('by_scram', await secretOf('by_scram')) } });
      await queryOnce(the.postgres.url(), `ALTER ROLE by_scram PASSWORD 'secret'`);
      await expect(connect(door.url('by_scram:secret'))).rejects.toMatchObject({
        code: '28P01',
        hint: expect.stringContaining('Copy rolpassword'),
      });
    });

    test('a secret that cannot answer the server is explained', async () => {
      const door = await open({ access: { users: listing('by_password', await secretOf('by_password')) } });
      await expect(connect(door.url('by_password:secret'))).rejects.toMatchObject({
        code: '28000',
        hint: expect.stringContaining('scram-sha-256'),
      });
    });

    test('the secret itself is no password', async () => {
      const secret = await secretOf('by_scram');
      const door = await open({ access: { users: listing('by_scram', secret) } });
      await expect(connect(door.url(`by_scram:${encodeURIComponent(secret)}`))).rejects.toMatchObject({
        code: '28P01',
      });
    });

    withPsql('channel binding notices another certificate in between', async () => {
      const users = listing('by_scram', 'secret');
      const tls = Object.assign(tlsOf(the.proxy), { certificate: tlsOf(the.stranger).certificate });
      const door = await open({ access: { tls, users } });
      expect(await psql(`${door.url('by_scram:secret')}?sslmode=require`)).toContain('channel binding check failed');
    });

    test('protocol negotiation comes before the request for a password', async () => {
      const door = await open({ access: { users: listing('by_scram', 'secret') } });
      const client = await RawClient.open(door.port, startup({ user: 'by_scram' }, 9));
      expect((await client.readMessage(100)).toString()).toMatch(/^v/);
      expect((await client.readMessage(100)).toString()).toMatch(/^R.*SCRAM/s);
    });

    test.each([
      ['SCRAM-SHA-256', 'nonsense', '', 'malformed SCRAM message'],
      ['PLAIN', 'n,,n=,r=abc', '', 'invalid SASL authentication mechanism'],
      ['SCRAM-SHA-256-PLUS', 'p=tls-server-end-point,,n=,r=abc', '', 'invalid SASL authentication mechanism'],
      ['SCRAM-SHA-256', 'n,,n=,r=abc', 'c=biws,r=abc,p=', 'malformed SCRAM message'],
      ['SCRAM-SHA-256', 'n,,n=,r=abc', `c=biws,r=abc,p=${'A'.repeat(43)}=`, 'invalid SCRAM response'],
    ])('%s with %j and %j is refused', async (mechanism, first, final, message) => {
      const door = await open({ access: { users: listing('postgres', 'secret') } });
      const messages = [
        serialize.sendSASLInitialResponseMessage(mechanism, first),
        serialize.sendSCRAMClientFinalMessage(final),
      ];
      const client = await RawClient.open(door.port, startup(), ...messages);
      expect(await client.fatal()).toMatchObject({ C: '08P01', M: expect.stringContaining(message) });
    });

    test.each([
      [encodeAuthRequest(Auth.SaslFinal, 'v=AAAA'), 'incorrect server signature'],
      [encodeAuthRequest(Auth.Ok), 'unexpected authentication request 0'],
    ])('a server must prove that it knows the password', async (last, message) => {
      const port = await fakeServer(async (socket) => {
        const proxy = new LoginStream(socket);
        await readStartupPacket(proxy);
        proxy.write(encodeSaslRequest(['SCRAM-SHA-256']));
        const nonce = (await proxy.readMessage(1000)).toString().split(',r=')[1];
        proxy.write(Buffer.concat([encodeAuthRequest(Auth.SaslContinue, `r=${nonce}x,s=AAAA,i=1`), last]));
      });
      const door = await open({ server: { port, sslmode: 'disable' }, access: { users: listing('ann', 'secret') } });
      await expect(connect(door.url('ann:secret'))).rejects.toThrow(message);
    });
  });

  test('without a password is refused when passwordless says so, and with one is not', async () => {
    const door = await open({ access: { passwordless: 'never' } });
    await expect(connect(door.url())).rejects.toThrow('refuses a login without a password for user "postgres"');
    expect(door.connections).toEqual([]);
    expect((await queryOnce(door.url('by_scram:secret'), 'SELECT')).rowCount).toBe(1);
  });

  test("does not lend the proxy's client certificate, unless that is allowed", async () => {
    const door = await open({ server: { pem: { cert: the.client.cert, key: the.client.key } } });
    await expect(connect(door.url('by_cert'))).rejects.toMatchObject({ detail: expect.stringMatching('certificate') });
    door.listener.access = { ...door.listener.access, passwordless: 'local' };
    expect((await queryOnce(door.url('by_cert'), 'SELECT user')).rows).toEqual([{ user: 'by_cert' }]);
  });
});
