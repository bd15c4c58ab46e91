import { readdirSync, readFileSync } from 'node:fs';
import { extname } from 'node:path';
import type { FastifyPluginCallback } from 'fastify';
import { asset } from '../assets.js';
import { REASONS } from '../spoof/reason.js';
import { EventLoopDelay } from './event-loop-delay.js';
import { createMetrics } from './metrics.js';
import { healthOf, indexesOf, type DatabaseView, type ProxyView } from './proxy-view.js';

const BUSIEST_SHAPES = 15;

const CONTENT_TYPES: Record<string, string> = {
  '.html': 'text/html',
  '.css': 'text/css',
  '.js': 'text/javascript',
  '.svg': 'image/svg+xml',
};

const QUERY = {
  schema: { querystring: { type: 'object', properties: { database: { type: 'string' }, since: { type: 'number' } } } },
};

interface Query {
  Querystring: { database?: string; since?: number };
}

/** `/healthz`, `/metrics`, and the dashboard with its data. */
export function monitorRoutes(proxy: ProxyView): FastifyPluginCallback {
  const choose = (asked?: string): { name: string; opened?: DatabaseView } => {
    const name = asked ?? [...proxy.databases.keys()][0];
    const database = proxy.databases.get(name);
    if (database) return { name, opened: database.opened };
    throw Object.assign(new Error(`database "${name}" is not configured`), { statusCode: 404 });
  };

  return (app, _options, done) => {
    const { version } = JSON.parse(readFileSync(asset('package.json'), 'utf8')) as { version: string };
    const loop = new EventLoopDelay();
    const metrics = createMetrics(proxy, loop, version);
    app.addHook('onClose', () => Promise.resolve(loop.close()));

    app.get('/healthz', (_request, reply) => {
      const health = healthOf(proxy);
      return reply.code(health.status === 'ok' || health.status === 'degraded' ? 200 : 503).send(health);
    });

    app.get('/metrics', async (_request, reply) => reply.type(metrics.contentType).send(await metrics.metrics()));

    app.get<Query>('/status.json', QUERY, ({ query }) => {
      const { name, opened } = choose(query.database);
      const connections = [...proxy.databases.values()].map((database) => database.opened?.router.connections ?? 0);
      return {
        version,
        time: Math.round(performance.timeOrigin + performance.now()),
        uptimeSeconds: process.uptime(),
        health: healthOf(proxy),
        memory: { used: proxy.usedBytes(), limit: proxy.maxBytes, resident: process.memoryUsage.rss() },
        connections: {
          used: connections.reduce((a, b) => a + b, proxy.otherConnections()),
          limit: proxy.maxConnections,
        },
        eventLoopDelay: loop.recent,
        databases: [...proxy.databases.keys()],
        database: name,
        reached: opened !== undefined,
        indexes: opened ? indexesOf(opened) : [],
        counters: opened?.router.activity.counters ?? [],
        moments: opened?.monitor.timeline.moments.filter(({ time }) => time > (query.since ?? 0)) ?? [],
        shapes: opened?.monitor.shapes.busiest(BUSIEST_SHAPES) ?? [],
      };
    });

    app.get('/reasons.json', () => REASONS);

    app.get<Query>('/advice.json', QUERY, async ({ query }) => {
      const { name, opened } = choose(query.database);
      if (opened) return opened.advisor.advise();
      throw Object.assign(new Error(`database "${name}" has not been reached yet`), { statusCode: 503 });
    });

    for (const file of readdirSync(asset('web')).filter((name) => extname(name) in CONTENT_TYPES)) {
      const [body, type] = [readFileSync(asset(`web/${file}`)), `${CONTENT_TYPES[extname(file)]}; charset=utf-8`];
      app.get(file === 'index.html' ? '/' : `/${file}`, (_request, reply) => reply.type(type).send(body));
    }
    done();
  };
}
