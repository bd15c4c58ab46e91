import type { Logger } from 'pino';
import type { Agent } from '../agent/agent.js';
import type { Engine } from '../engine/engine.js';
import { loadParser } from '../spoof/parser.js';
import type { Connection, ConnectionHandler } from '../wire/connection.js';
import { Activity } from './activity.js';
import { Catalog } from './catalog.js';
import { standardReports, type Report } from './commands/reports.js';
import type { Resources } from './dispatcher.js';
import { queryLogger, type QueryLog } from './query-log.js';
import { Dictionary } from './routes/dictionary.js';
import { PlannerCost } from './routes/planner-cost.js';
import type { Macros } from './session/macros.js';
import { Session } from './session/session.js';
import { Standby } from './standby.js';

/** How many different snapshots' generations are kept for transactions under REPEATABLE READ. */
const MAX_KEPT_EPOCHS = 32;

export interface RouterOptions {
  /** Without one, every statement passes through. */
  agent?: Agent;
  engine: Engine;
  logger: Logger;
  /** Makes a connection's macros. */
  macros?: () => Macros;
  maxMessageBytes: number;
  queryLog: QueryLog;
  /** The upstream is a pooler that keeps each client on one server connection. */
  sessionPooler?: boolean;
  /** Clients go to a standby, so older generations must be kept even before the first of them connects. */
  standby?: boolean;
}

/** Serves the connections to one database. */
export class Router {
  readonly activity = new Activity();
  /** By what follows `SHOW tidbit.` */
  readonly reports: Map<string, Report>;
  /** Called for each statement that an index has answered. They must be quick, and copy what they keep. */
  readonly onAccelerated: Resources['onAccelerated'] = new Set();
  private readonly sessions = new Set<Session>();
  private readonly resources?: Resources;

  static async create(options: RouterOptions): Promise<Router> {
    await loadParser();
    return new Router(options);
  }

  private constructor(private readonly options: RouterOptions) {
    const { agent, engine, logger, queryLog } = options;
    this.resources = agent && {
      catalog: new Catalog(agent),
      standby: new Standby(agent),
      dictionary: new Dictionary(),
      activity: this.activity,
      onAccelerated: this.onAccelerated,
      plannerCost: new PlannerCost(),
      engine,
      logger,
    };
    this.reports = this.resources ? standardReports(this.resources.catalog, this.activity) : new Map<string, Report>();
    if (options.standby) this.resources?.standby.start();
    agent?.keepEpochs(() => this.epochsInUse());
    if (queryLog !== 'off') this.activity.observers.add(queryLogger(logger, queryLog));
  }

  get connections(): number {
    return this.sessions.size;
  }

  attach(connection: Connection): ConnectionHandler {
    const { resources, reports, activity } = this;
    const { logger, maxMessageBytes, sessionPooler } = this.options;
    const onClose = (): void => void this.sessions.delete(session);
    const session: Session = new Session(connection, {
      resources,
      reports,
      activity,
      logger,
      maxMessageBytes,
      sessionPooler,
      macros: resources && this.options.macros?.(),
      onClose,
    });
    this.sessions.add(session);
    if (session.state.settings.isStandby) resources?.standby.start();
    session.start();
    return session;
  }

  close(): Promise<void> {
    this.resources?.standby.stop();
    return Promise.resolve();
  }

  private epochsInUse(): number[] {
    const epochs = new Set<number>();
    for (const { state } of this.sessions) {
      const { epoch } = state.transaction;
      if (epoch !== undefined && state.facts.policy?.isolation !== 'read committed') epochs.add(epoch);
    }
    const newest = [...epochs].sort((a, b) => b - a).slice(0, MAX_KEPT_EPOCHS);
    return [...newest, ...(this.resources?.standby.epochs ?? [])];
  }
}
