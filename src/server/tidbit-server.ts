import type pg from 'pg';
import type { Logger } from 'pino';
import { Advisor } from '../advisor/advisor.js';
import { AgentHost } from '../agent/agent-host.js';
import { ConfigError } from '../config/config-error.js';
import type { Config, DatabaseConfig } from '../config/config.js';
import { loadAccess } from '../config/load-access.js';
import { describeUpstream } from '../config/upstream.js';
import { DrillDown } from '../drill-down/drill-down.js';
import { DatabaseMonitor } from '../monitor/database-monitor.js';
import { Router } from '../router/router.js';
import { ReadableEngine } from '../verify/readable-engine.js';
import { SpotChecker } from '../verify/spot-checker.js';
import { Verifier } from '../verify/verifier.js';
import type { Access } from '../wire/login/access.js';
import { formatListenAddress, type ListenAddress } from '../wire/login/bind.js';
import { Listener, type Destination } from '../wire/login/listener.js';
import { describeAddress, describeFailure } from '../wire/login/server-address.js';
import type { StartupMessage } from '../wire/login/startup-packet.js';
import { SqlError } from '../wire/sql-error.js';
import { checkpointReport } from './checkpoint-report.js';
import type { HttpServer } from './http-server.js';
import { ServedDatabase, type Opened } from './served-database.js';

/** The whole proxy: one engine and one listener, and an agent and a router for each configured database. */
export class TidbitServer {
  /** With the ports that were chosen. */
  readonly addresses: ListenAddress[] = [];
  /** By the name that clients use. */
  readonly databases = new Map<string, ServedDatabase>();

  private readonly engine: ReadableEngine;
  private readonly agents: AgentHost;
  private readonly listener: Listener;
  /** Serves every connection that has no agent. */
  private passThrough?: Router;
  private http?: HttpServer;
  private closing?: Promise<void>;

  static async start(config: Config, logger: Logger): Promise<TidbitServer> {
    for (const warning of config.warnings) logger.warn(warning);
    const server = new TidbitServer(config, logger);
    try {
      await server.open();
    } catch (error) {
      await server.close();
      throw error;
    }
    return server;
  }

  private constructor(
    private readonly config: Config,
    private readonly logger: Logger,
  ) {
    const { settings, databases, fallback } = config;
    const upstreams = [...databases.map(({ upstream }) => upstream), ...(fallback ? [fallback] : [])];
    const servers = new Map(upstreams.map(({ address }) => [describeAddress(address), address]));
    this.listener = new Listener({
      destinations: { find: (startup) => this.destinationOf(startup), servers: [...servers.values()] },
      access: this.loadAccess(),
      logger,
      maxConnections: settings.maxConnections,
      loginTimeoutMs: settings.loginTimeout,
    });
    this.engine = new ReadableEngine({ workers: settings.workers });
    this.agents = new AgentHost({
      engine: this.engine,
      logger,
      maxBytes: settings.maxMemory,
      refreshMs: settings.refreshInterval,
    });
    for (const database of databases) {
      const own = logger.child({ database: database.name });
      const open = (connection: pg.ClientConfig): Promise<Opened> => this.openDatabase(database, connection, own);
      this.databases.set(database.name, new ServedDatabase(database, open, own));
    }
  }

  /** The first TCP port. */
  get port(): number | undefined {
    return this.addresses.find((address) => 'port' in address)?.port;
  }

  /** With the setting `http`. */
  get httpPort(): number | undefined {
    return this.http?.port;
  }

  /** Reads the certificate, its key and the auth file again. If that throws, the old ones stay in force. */
  reload(): void {
    this.listener.access = this.loadAccess();
    this.http?.reload();
  }

  /** Drains the connections for at most `shutdown-timeout`, and then stops everything. */
  close(): Promise<void> {
    return (this.closing ??= this.shutDown());
  }

  private async open(): Promise<void> {
    const { settings, places, databases } = this.config;
    this.passThrough = await this.createRouter({ logger: this.logger });
    const starts = await Promise.allSettled([...this.databases.values()].map((database) => database.start()));
    for (const start of starts) if (start.status === 'rejected') throw start.reason;

    for (const address of settings.listen) {
      try {
        this.addresses.push(await this.listener.listen(address, settings.socketMode));
      } catch (error) {
        throw new ConfigError(`${places.listen ?? 'listen'}: ${describeFailure(error).replace(/^listen /, '')}`);
      }
    }
    if (settings.http) await this.openHttp(settings.http);
    const upstream = databases.map((database) => describeUpstream(database.upstream)).join(',');
    const address = this.addresses.map(formatListenAddress).join(',');
    this.logger.info({ port: this.port, httpPort: this.httpPort, address, upstream }, 'listening');
  }

  /** Fastify takes a while to load, so only those who ask for HTTP do. */
  private async openHttp(address: { host: string; port: number }): Promise<void> {
    const { HttpServer } = await import('./http-server.js');
    const { monitorRoutes } = await import('../monitor/routes.js');
    const http = (this.http = new HttpServer(this.config, this.logger));
    http.guard(
      monitorRoutes({
        databases: this.databases,
        maxBytes: this.config.settings.maxMemory,
        maxConnections: this.config.settings.maxConnections,
        usedBytes: () => this.agents.usedBytes,
        otherConnections: () => this.passThrough?.connections ?? 0,
        isDraining: () => this.closing !== undefined,
      }),
    );
    if (this.config.settings.httpQuery) {
      const { queryApi } = await import('../query-api/query-api.js');
      const { config, logger, addresses } = this;
      void http.app.register(queryApi({ config, logger, addresses, access: () => this.listener.access }));
    }
    await http.listen(address);
  }

  private async shutDown(): Promise<void> {
    await this.listener.close(this.config.settings.shutdownTimeout);
    await this.http?.close();
    await Promise.all([...this.databases.values()].map((database) => database.close()));
    await this.passThrough?.close();
    await this.agents.close();
    await this.engine.close();
  }

  private loadAccess(): Access {
    return loadAccess(this.config, (message) => this.logger.warn(message));
  }

  private async openDatabase(
    { name, tables, upstream, primary }: DatabaseConfig,
    connection: pg.ClientConfig,
    logger: Logger,
  ): Promise<Opened> {
    const { dataDir, checkpointInterval, checkpointRetention } = this.config.settings;
    const agent = await this.agents.open({
      name,
      connection,
      tables,
      dataDir,
      checkpointInterval,
      checkpointRetention,
    });
    const router = await this.createRouter({ agent, logger, standby: primary !== upstream });
    const advisor = new Advisor(connection);
    router.reports.set('checkpoint', checkpointReport(agent, upstream.user));
    router.reports.set('advice', advisor.report(logger));
    const monitor = new DatabaseMonitor({
      activity: router.activity,
      slowMs: this.config.settings.slowStatement,
      slowStatements: advisor.slowStatements,
      shown: this.config.settings.http !== undefined,
    });
    const { engine } = this;
    const verifier = new Verifier(agent, engine, connection);
    verifier.addReports(router.reports);
    const fraction = this.config.settings.verifyFraction;
    const spotChecker = new SpotChecker({ fraction, agent, router, engine, connection, logger });
    return { agent, router, monitor, advisor, verifier, spotChecker };
  }

  private createRouter(own: { agent?: Opened['agent']; logger: Logger; standby?: boolean }): Promise<Router> {
    const { maxMessageSize: maxMessageBytes, queryLog, sessionPooler } = this.config.settings;
    const macros = (): DrillDown => new DrillDown();
    return Router.create({ ...own, engine: this.engine, macros, maxMessageBytes, queryLog, sessionPooler });
  }

  private destinationOf({ database: name, replication }: StartupMessage): Destination {
    const served = this.databases.get(name);
    const upstream = served?.config.upstream ?? this.config.fallback;
    if (!upstream) {
      throw new SqlError('3D000', `database "${name}" does not exist`, {
        detail: 'Tidbit is configured with no such database, and with no upstream for others.',
      });
    }
    return {
      address: upstream.address,
      database: served && upstream.database !== name ? upstream.database : undefined,
      service: async () => (replication ? undefined : await served?.router()) ?? this.passThrough!,
    };
  }
}
