import type { FastifyPluginCallback, FastifyReply, FastifyRequest } from 'fastify';
import type { Logger } from 'pino';
import type { Config } from '../config/config.js';
import { isLoopback, type Access } from '../wire/login/access.js';
import type { ListenAddress } from '../wire/login/bind.js';
import { SqlError } from '../wire/sql-error.js';
import { callerOf, type Caller } from './caller.js';
import { ConnectionPool } from './connection-pool.js';
import { Translator } from './dialects/translator.js';
import { failureOf, type Failure } from './failure.js';
import { negotiate } from './formats.js';
import { checkIsQuery, readRequest, type QueryRequest } from './query-request.js';
import { ResultStream } from './result-stream.js';
import { xpathToSql } from './xpath.js';

export interface QueryApiOptions {
  config: Config;
  logger: Logger;
  /** Where the proxy listens for Postgres clients. */
  addresses: readonly ListenAddress[];
  /** The rules of a login, as they are now. */
  access: () => Access;
}

/** The plugin for `POST /query`. */
export function queryApi(options: QueryApiOptions): FastifyPluginCallback {
  return (app, _options, done) => {
    const api = new QueryApi(options);
    app.removeAllContentTypeParsers();
    app.addContentTypeParser('application/json', { parseAs: 'buffer' }, (_request, body, parsed) => parsed(null, body));
    // Only Fastify's own errors come here. The server would log ours, which may quote a caller's values.
    app.setErrorHandler((error, _request, reply) => refuse(reply, failureOf(error)));
    // Before the body is read.
    app.addHook('onRequest', (request, reply, next) => {
      try {
        api.callerOf(request);
      } catch (error) {
        return void refuse(reply, api.failureOf(error));
      }
      next();
    });
    app.addHook('onClose', () => api.close());
    const bodyLimit = options.config.settings.httpQueryMaxBody;
    app.post('/query', { bodyLimit }, (request, reply) =>
      api.answer(request, reply).catch((error: unknown) => refuse(reply, api.failureOf(error))),
    );
    done();
  };
}

class QueryApi {
  private readonly pool: ConnectionPool;
  private readonly translator = new Translator();

  constructor(private readonly options: QueryApiOptions) {
    const { config, addresses, access } = options;
    const { httpQueryConnections, httpQueryTimeout } = config.settings;
    const address = nearest(addresses);
    this.pool = new ConnectionPool(() => ({ address, access: access() }), httpQueryConnections, httpQueryTimeout);
  }

  callerOf(request: FastifyRequest): Caller {
    return callerOf(request.raw, this.options.config.settings.requireTls);
  }

  async answer(request: FastifyRequest, reply: FastifyReply): Promise<void> {
    const { settings, databases } = this.options.config;
    const format = negotiate(request.headers.accept);
    const query = readRequest((request.body as Buffer | undefined) ?? Buffer.alloc(0));
    const database = databases.find(({ name }) => query.database === undefined || name === query.database);
    if (!database) throw new SqlError('3D000', `database "${query.database}" is not configured`);

    const abort = new AbortController();
    const result = new ResultStream(reply, format, settings.httpQueryMaxResult, abort);
    const cancel = (reason: string): void => abort.abort(new SqlError('57014', `canceling statement due to ${reason}`));
    const timer = setTimeout(cancel, settings.httpQueryTimeout, "Tidbit's http-query-timeout");
    const onClose = (): void => cancel('a closed connection');
    request.socket.once('close', onClose);
    if (request.socket.destroyed) onClose();
    // The time limit also holds for a caller who does not read the end of the response.
    reply.raw.once('close', () => clearTimeout(timer));
    try {
      // Only a caller who has logged in gets to spend time on a translation.
      await this.pool.use({ ...this.callerOf(request), database }, abort.signal, async (connection) => {
        const sql = await this.sqlOf(query, abort.signal);
        abort.signal.throwIfAborted();
        await result.run(connection, sql, query.params);
      });
      abort.signal.addEventListener('abort', () => reply.raw.destroy());
    } catch (error) {
      if (!result.started) throw error;
      result.breakOff(this.failureOf(error));
    } finally {
      request.socket.off('close', onClose);
    }
  }

  /** Only faults of Tidbit's own are logged: the server's messages may quote a caller's values. */
  failureOf(error: unknown): Failure {
    const failure = failureOf(error);
    if (failure.status === 500 && (error as { code?: string }).code !== failure.error.code) {
      this.options.logger.error({ err: error }, 'query API request failed');
    }
    return failure;
  }

  async close(): Promise<void> {
    this.pool.close();
    await this.translator.close();
  }

  private async sqlOf({ sql = '', xpath, dialect }: QueryRequest, signal: AbortSignal): Promise<string> {
    if (xpath !== undefined) return xpathToSql(xpath);
    if (dialect !== 'postgresql') return this.translator.translate({ sql, dialect }, signal);
    checkIsQuery(sql);
    return sql;
  }
}

function refuse(reply: FastifyReply, { status, error }: Failure): FastifyReply {
  if (status === 401) void reply.header('www-authenticate', 'Basic realm="Tidbit: a Postgres role", charset="UTF-8"');
  return reply.code(status).send({ error });
}

/** A loopback address if the listener has one, and otherwise its first. */
function nearest(addresses: readonly ListenAddress[]): ListenAddress {
  const wildcards: Record<string, string> = { '0.0.0.0': '127.0.0.1', '::': '::1' };
  const reachable = addresses.map((one) => ('path' in one ? one : { ...one, host: wildcards[one.host] ?? one.host }));
  return reachable.find((one) => 'path' in one || isLoopback(one.host)) ?? reachable[0];
}
