import { copyFileSync } from 'node:fs';
import * as http from 'node:http';
import * as https from 'node:https';
import { pino } from 'pino';
import { expect, onTestFinished, test } from 'vitest';
import { loadConfig } from '../../src/config/config.js';
import { objectSource } from '../../src/config/source.js';
import { HttpServer } from '../../src/server/http-server.js';
import { hasOpenssl, makeCertificate } from '../login/certificates.js';
import { useDirectory } from '../login/front-door.js';

const TOKEN = 'sixteen:letters-or-more';
const directory = useDirectory();

function configure(settings: object) {
  const source = objectSource({ upstream: 'user=ann', http: '0', ...settings }, ([name]) => name);
  return loadConfig(source, undefined, { HOME: directory });
}

async function serve(settings: object) {
  const config = configure(settings);
  const server = new HttpServer(config, pino({ level: 'silent' }));
  onTestFinished(() => server.close());
  server.guard((app, _options, done) => {
    app.get('/guarded', () => 'guarded');
    done();
  });
  await server.app.register(async (app) => void app.get('/beside', () => 'beside'));
  await server.listen(config.settings.http!);
  const get = (path: string, options: https.RequestOptions = {}) =>
    new Promise<http.IncomingMessage>((resolve, reject) =>
      (options.ca ? https : http)
        .get({ host: '127.0.0.1', port: server.port, path, agent: false, ...options }, (reply) =>
          resolve(reply.resume()),
        )
        .on('error', reject),
    );
  return { server, get, status: async (...args: Parameters<typeof get>) => (await get(...args)).statusCode };
}

test.each([
  [{ http: '0.0.0.0:8080' }, 'http: needs http-token, because 0.0.0.0 is not loopback'],
  [{ http: '[::]:8080' }, 'needs http-token'],
  [{ http: '/run/tidbit:80' }, 'expected HOST:PORT'],
  [{ httpToken: 'hunter2' }, /^httpToken: expected at least 16 ASCII characters(?!.*hunter2)/],
  [{ httpTls: true }, 'httpTls: needs tls-cert'],
])('%j is refused', (settings, message) => expect(() => configure(settings)).toThrow(message));

test('an address in use is named with its setting', async () => {
  const { server } = await serve({});
  await expect(serve({ http: server.port })).rejects.toThrow(/^http: .*address already in use/);
});

test('without a token, only the names of loopback are served', async () => {
  const { get, status } = await serve({});
  for (const host of ['localhost:80', 'LOCALHOST', '127.0.0.1:9000', '[::1]:80']) {
    expect(await status('/guarded', { headers: { host } }), host).toBe(200);
  }
  for (const host of ['other.example', '127.0.0.1.example:80', 'localhost.example']) {
    for (const path of ['/guarded', '/beside']) expect(await status(path, { headers: { host } }), host).toBe(403);
  }
  expect((await get('/guarded')).headers['content-security-policy']).toMatch(/^default-src 'none';(?!.*unsafe)/);
});

test("the token is a bearer's or a password, and guards no plugin beside", async () => {
  const { get, status } = await serve({ httpToken: TOKEN });
  expect((await get('/guarded')).headers['www-authenticate']).toMatch(/^Basic /);
  for (const authorization of ['', 'Bearer', `Bearer ${TOKEN}x`, `Bearer ${TOKEN.slice(0, -1)}`, 'Basic !', TOKEN]) {
    expect(await status('/guarded', { headers: { authorization } }), authorization).toBe(401);
  }
  expect(await status('/guarded', { headers: { authorization: `bearer ${TOKEN}`, host: 'tidbit.example' } })).toBe(200);
  expect(await status('/guarded', { auth: `anyone:${TOKEN}` })).toBe(200);
  expect(await status('/beside')).toBe(200);
});

test.skipIf(!hasOpenssl)("HTTPS uses the proxy's certificate, and reloads it", async () => {
  const [root, nextRoot] = ['root', 'next-root'].map((name) => makeCertificate(directory, name));
  const [own, next] = [makeCertificate(directory, 'own', root), makeCertificate(directory, 'next', nextRoot)];
  const { server, status } = await serve({ httpTls: true, tlsCert: own.certPath, tlsKey: own.keyPath });
  expect(await status('/guarded', { ca: root.cert })).toBe(200);
  await expect(status('/guarded')).rejects.toThrow();

  copyFileSync(next.certPath, own.certPath);
  copyFileSync(next.keyPath, own.keyPath);
  server.reload();
  expect(await status('/guarded', { ca: nextRoot.cert })).toBe(200);
});
