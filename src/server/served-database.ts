import type pg from 'pg';
import type { Logger } from 'pino';
import { ConfigError } from '../config/config-error.js';
import type { DatabaseConfig } from '../config/config.js';
import { describeUpstream } from '../config/upstream.js';
import type { DatabaseView } from '../monitor/proxy-view.js';
import type { Router } from '../router/router.js';
import { describeFailure } from '../wire/login/server-address.js';
import { isRefusal, workingConfig } from './connect.js';

const RETRY_MS = 2000;
/** How long a client that has logged in waits for an agent that is starting, before it does without. */
const PATIENCE_MS = 2000;

export type Opened = DatabaseView;

/** A configured database. If its server is away when the proxy starts, its agent and router follow when it is back. */
export class ServedDatabase {
  opened?: Opened;

  private attempt?: Promise<void>;
  private timer?: NodeJS.Timeout;
  private lastFailure?: string;
  private closed = false;

  constructor(
    readonly config: DatabaseConfig,
    private readonly open: (connection: pg.ClientConfig) => Promise<Opened>,
    private readonly logger: Logger,
  ) {}

  /** Throws if the server refuses the proxy's own login, which waiting would not cure. */
  async start(): Promise<void> {
    try {
      this.opened = await this.open(await workingConfig(this.config.primary));
    } catch (error) {
      if (!isRefusal(error)) return this.retryLater(error);
      throw new ConfigError(`cannot log in to ${describeUpstream(this.config.primary)}: ${describeFailure(error)}`);
    }
  }

  /** For a client that has just logged in, which suggests that a missing server is back. */
  async router(): Promise<Router | undefined> {
    if (!this.opened) {
      await new Promise<void>((resolve) => {
        setTimeout(resolve, PATIENCE_MS).unref();
        void this.retry().then(resolve);
      });
    }
    return this.opened?.router;
  }

  async close(): Promise<void> {
    this.closed = true;
    clearTimeout(this.timer);
    await this.attempt;
    this.opened?.monitor.close();
    this.opened?.verifier.close();
    await this.opened?.spotChecker.close();
    await this.opened?.router.close();
  }

  private retry(): Promise<void> {
    clearTimeout(this.timer);
    return (this.attempt ??= this.start()
      .catch((error: unknown) => this.retryLater(error))
      .finally(() => {
        this.attempt = undefined;
        if (this.opened) this.logger.info('database reached');
      }));
  }

  private retryLater(error: unknown): void {
    if (this.closed) return;
    const reason = describeFailure(error);
    if (reason !== this.lastFailure) {
      this.logger.warn({ upstream: describeUpstream(this.config.primary), reason }, 'cannot reach the database yet');
    }
    this.lastFailure = reason;
    this.timer = setTimeout(() => void this.retry(), RETRY_MS);
  }
}
