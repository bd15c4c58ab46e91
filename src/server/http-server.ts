import { createHash, timingSafeEqual } from 'node:crypto';
import { lookup } from 'node:dns/promises';
import { createServer } from 'node:http';
import { createServer as createSecureServer, type Server as SecureServer } from 'node:https';
import type { AddressInfo } from 'node:net';
import { fastify, type FastifyInstance, type FastifyPluginCallback, type onRequestHookHandler } from 'fastify';
import type { Logger } from 'pino';
import { ConfigError } from '../config/config-error.js';
import { isLoopbackHost, type Config } from '../config/config.js';
import { readTextFile } from '../config/text-file.js';
import { isLoopback } from '../wire/login/access.js';
import { describeFailure } from '../wire/login/server-address.js';

const TIMEOUTS = { headersTimeout: 10_000, requestTimeout: 30_000 };
/** HTTP clients must not use up the file descriptors that the database's clients need. */
const MAX_CONNECTIONS = 512;

const HEADERS = {
  'content-security-policy':
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
  'cross-origin-resource-policy': 'same-origin',
  'x-content-type-options': 'nosniff',
  'referrer-policy': 'no-referrer',
  'cache-control': 'no-store',
};

/** The server of the setting `http`. It has no routes of its own: plugins bring them, before `listen`. */
export class HttpServer {
  /** A plugin that is registered here is outside the token's guard, and checks its callers itself. */
  readonly app: FastifyInstance;
  private secure?: SecureServer;

  constructor(
    private readonly config: Config,
    private readonly logger: Logger,
  ) {
    const { httpTls, httpToken } = config.settings;
    this.app = fastify({
      forceCloseConnections: true,
      serverFactory: (handler) =>
        httpTls
          ? (this.secure = createSecureServer({ ...TIMEOUTS, ...this.readPem() }, handler))
          : createServer(TIMEOUTS, handler),
    });
    this.app.server.maxConnections = MAX_CONNECTIONS;
    this.app.addHook('onRequest', (_request, reply, done) => {
      void reply.headers(HEADERS);
      done();
    });
    if (!httpToken) this.app.addHook('onRequest', requireLoopbackHost);
    this.app.addHook('onError', (request, _reply, error, done) => {
      if ((error.statusCode ?? 500) >= 500) {
        logger.error({ route: request.routeOptions.url, reason: describeFailure(error) }, 'http request failed');
      }
      done();
    });
  }

  get port(): number | undefined {
    return (this.app.server.address() as AddressInfo | null)?.port;
  }

  /** Adds routes for operators, which need the token if there is one. */
  guard(plugin: FastifyPluginCallback): void {
    const { httpToken } = this.config.settings;
    void this.app.register(async (scope) => {
      if (httpToken) scope.addHook('onRequest', requireToken(httpToken));
      await scope.register(plugin);
    });
  }

  async listen({ host, port }: { host: string; port: number }): Promise<void> {
    const { settings, places } = this.config;
    await this.app.ready();
    try {
      const { address } = await lookup(host);
      if (!isLoopback(address)) {
        if (!settings.httpToken) throw new Error(`needs http-token, because ${address} is not loopback`);
        if (!settings.httpTls) this.logger.warn('the HTTP token crosses the network in the clear; set http-tls');
      }
      await this.app.listen({ host: address, port });
    } catch (error) {
      throw new ConfigError(`${places.http}: ${describeFailure(error).replace(/^listen /, '')}`);
    }
  }

  /** Reads the certificate and its key again. */
  reload(): void {
    this.secure?.setSecureContext(this.readPem());
  }

  async close(): Promise<void> {
    await this.app.close();
  }

  private readPem(): { cert: string; key: string } {
    const { tlsCert, tlsKey } = this.config.settings;
    return { cert: readTextFile(tlsCert!), key: readTextFile(tlsKey!) };
  }
}

/** Any web page can point a name of its own at 127.0.0.1, but the browser then sends that name. */
const requireLoopbackHost: onRequestHookHandler = (request, reply, done) => {
  const host = request.headers.host?.replace(/:\d+$/, '').replace(/^\[(.*)\]$/, '$1');
  // Browsers always name a host. Some health checkers do not.
  if (host === undefined || isLoopbackHost(host)) return done();
  void reply.code(403).send('Without http-token, Tidbit answers only to localhost and loopback addresses.\n');
};

function requireToken(token: string): onRequestHookHandler {
  // Digests have one length, so the comparison does not reveal the token's either.
  const digest = (text: string): Buffer => createHash('sha256').update(text).digest();
  const expected = digest(token);
  return (request, reply, done) => {
    if (timingSafeEqual(digest(presentedToken(request.headers.authorization)), expected)) return done();
    void reply
      .code(401)
      .header('www-authenticate', 'Basic realm="Tidbit: any user name, and http-token as the password"')
      .send('Send http-token as a bearer token, or as the password of any user.\n');
  };
}

function presentedToken(authorization = ''): string {
  const [, scheme, value] = /^(basic|bearer) +(\S+)$/i.exec(authorization) ?? [];
  if (scheme?.toLowerCase() !== 'basic') return value ?? '';
  const credentials = Buffer.from(value, 'base64').toString();
  return credentials.slice(credentials.indexOf(':') + 1);
}
