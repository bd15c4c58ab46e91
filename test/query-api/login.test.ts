import { writeFileSync } from 'node:fs';
import type { IncomingMessage } from 'node:http';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { callerOf } from '../../src/query-api/caller.js';
import { hasOpenssl } from '../login/certificates.js';
import { useDirectory } from '../login/front-door.js';
import { startSecureServer, type SecureServer } from '../login/secure-server.js';
import { queryOnce } from '../support/client.js';
import { startProxy } from '../support/proxy.js';
import { until } from '../support/until.js';
import { API_ARGS, post } from './api.js';

const WHO = { sql: 'SELECT current_user' };
const FROM_AFAR = { 'x-forwarded-for': '192.0.2.1' };

test('a remote caller needs TLS, and stays remote', () => {
  const headers = { authorization: `Basic ${btoa('ann:a:b')}` };
  const from = (remoteAddress: string, encrypted: boolean) =>
    ({ headers, socket: { remoteAddress, encrypted } }) as unknown as IncomingMessage;
  expect(() => callerOf(from('192.0.2.1', false), false)).toThrow('only encrypted');
  expect(() => callerOf(from('127.0.0.1', false), true)).toThrow('only encrypted');
  expect(callerOf(from('192.0.2.1', true), false)).toEqual({ user: 'ann', password: 'a:b', origin: 'remote' });
  expect(callerOf(from('::1', false), false).origin).toBe('loopback');
});

describe.skipIf(!hasOpenssl)('against a server that asks for passwords', () => {
  const directory = useDirectory();
  let server: SecureServer;
  beforeAll(async () => void (server = await startSecureServer(directory)));
  afterAll(() => server?.postgres.destroy());

  async function start(args: string[], env?: NodeJS.ProcessEnv) {
    const proxy = await startProxy({ upstream: server.postgres.url(), args, env });
    onTestFinished(() => proxy.kill());
    return proxy;
  }

  test('the API is off by default', async () => {
    const { httpPort } = await start(['--http', '127.0.0.1:0']);
    expect((await post(httpPort, WHO)).status).toBe(404);
  });

  test('callers log in as themselves, over TLS', async () => {
    writeFileSync(join(directory, 'users'), '"only_tls" "listed"', { mode: 0o600 });
    const tls = ['--tls-cert', server.proxy.certPath, '--tls-key', server.proxy.keyPath, '--http-tls', '--require-tls'];
    const proxy = await start([...API_ARGS, ...tls, '--auth-file', join(directory, 'users')], {
      PGPASSWORD: 'secret',
      PGOPTIONS: '-c timezone=Japan',
    });
    const ask = (auth: string, headers = {}, body = WHO) =>
      post(proxy.httpPort, body, { auth, headers, ca: server.root.cert });

    for (const login of ['by_password:secret', 'by_md5:secret', 'by_scram:secret', 'only_tls:listed']) {
      const [role] = login.split(':');
      expect((await ask(login, FROM_AFAR)).rows).toEqual([[role]]);
      for (const wrong of ['hunter2', '']) {
        expect(await ask(`${role}:${wrong}`, FROM_AFAR), role).toMatchObject({ status: 401, code: '28P01' });
      }
    }

    // The server trusts this role, and the pool has a connection for it by the time that the remote caller asks.
    expect((await ask('postgres:x', {}, { sql: `SELECT current_setting('timezone')` })).rows).toEqual([['UTC']]);
    expect(await ask('postgres:x', FROM_AFAR)).toMatchObject({
      status: 401,
      message: expect.stringContaining('without a password'),
      headers: { 'www-authenticate': expect.stringMatching(/^Basic /) },
    });

    expect((await ask('by_scram:secret')).status).toBe(200);
    await queryOnce(server.postgres.url(), `ALTER ROLE by_scram PASSWORD 'né:w'`);
    expect((await ask('by_scram:né:w')).status).toBe(200);
    await until(async () => (await ask('by_scram:secret')).status === 401);

    expect(await proxy.stop()).toBe(0);
    expect(JSON.stringify(proxy.logs)).not.toMatch(/hunter2|secret|listed/);
  });

  test('a private socket lends callers none of its trust, and time is limited', async () => {
    const socket = ['--listen', directory, '--socket-mode', '0700', '--passwordless', 'local'];
    const { httpPort } = await start([...API_ARGS, ...socket, '--http-query-timeout', '1500ms']);
    await until(async () => (await post(httpPort, WHO, { headers: FROM_AFAR })).status === 401);
    await until(async () => (await post(httpPort, WHO)).status === 200);

    // The statement lifts the server's own time-out for the rows after the first thousand.
    const sql = `SELECT set_config('statement_timeout', '0', true), pg_sleep(i / 2000 * 600) FROM generate_series(1, 2000) i`;
    const [early, late] = await Promise.all([post(httpPort, { sql: 'SELECT pg_sleep(600)' }), post(httpPort, { sql })]);
    expect(early).toMatchObject({ status: 504, code: '57014' });
    expect(late.text).toContain('http-query-timeout');
    const sleepers = `SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep'`;
    await until(async () => (await queryOnce(server.postgres.url(), sleepers)).rowCount === 0);
  });
});
