import { randomUUID } from 'node:crypto';
import { Worker } from 'node:worker_threads';
import type { Logger } from 'pino';
import { asset } from '../assets.js';
import type { Engine } from '../engine/engine.js';
import { SqlError } from '../wire/sql-error.js';
import { AgentMirror } from './agent-mirror.js';
import type { Agent } from './agent.js';
import type { Command, DatabaseOptions, ProxyId, Report, Request, ThreadOptions } from './messages.js';

export type { DatabaseOptions };

const DEFAULT_REFRESH_MS = 50;
const RESTART_MS = 250;
/** An unreachable database must not hold up a shutdown. What is left in it expires. */
const CLOSE_MS = 3000;
/** A checkpoint that is cut short leaves the one before it. */
const LAST_CHECKPOINTS_MS = 30_000;

/** V8 lets garbage pile up in proportion to these. Indexes are outside the heap. */
const HEAP_LIMITS = { maxYoungGenerationSizeMb: 12, maxOldGenerationSizeMb: 768 };

export interface AgentHostOptions {
  engine: Engine;
  logger: Logger;
  /** The limit on index memory, over all databases. */
  maxBytes: number;
  /** How often to look for changes. */
  refreshMs?: number;
}

interface Waiter {
  resolve(result: unknown): void;
  reject(error: Error): void;
}

/** Runs the agents of all databases in one thread of their own, so that loading never stalls the event loop. */
export class AgentHost {
  private readonly databases = new Map<ProxyId, { options: DatabaseOptions; mirror: AgentMirror }>();
  private readonly waiters = new Map<number, Waiter>();
  private readonly arenas: WebAssembly.Memory[] = [];
  private requests = 0;
  private used = 0;
  private thread: Worker | undefined;
  private restart: NodeJS.Timeout | undefined;
  private closing: Promise<void> | undefined;

  constructor(private readonly options: AgentHostOptions) {
    this.start();
  }

  /** Index memory in use, over all databases. */
  get usedBytes(): number {
    return this.used;
  }

  /** Resolves after the first look at the catalog. If the database cannot be reached, the agent keeps trying. */
  async open(options: DatabaseOptions): Promise<Agent> {
    const proxy = randomUUID();
    const mirror = new AgentMirror(proxy, {
      send: (command) => this.send(command),
      request: (request) => this.request(request),
    });
    this.databases.set(proxy, { options, mirror });
    if (this.thread) await this.request({ kind: 'open', proxy, options });
    return mirror;
  }

  /** Writes checkpoints, deletes this proxy's generations and ends the thread. */
  close(): Promise<void> {
    return (this.closing ??= this.shutDown());
  }

  private async shutDown(): Promise<void> {
    clearTimeout(this.restart);
    await this.requestOrEnd({ kind: 'last checkpoints' }, LAST_CHECKPOINTS_MS);
    await this.requestOrEnd({ kind: 'close' }, CLOSE_MS);
    await this.thread?.terminate();
  }

  private async requestOrEnd(request: Request, ms: number): Promise<void> {
    const deadline = setTimeout(() => void this.thread?.terminate(), ms);
    await this.request(request).catch(() => {});
    clearTimeout(deadline);
  }

  private start(): void {
    const { engine, logger, maxBytes, refreshMs = DEFAULT_REFRESH_MS } = this.options;
    const workerData: ThreadOptions = { lanes: engine.lanes, maxBytes, refreshMs, arenas: this.arenas };
    this.thread = new Worker(asset('dist/agent/thread.js'), {
      workerData,
      resourceLimits: HEAP_LIMITS,
    })
      .on('message', (report: Report) => this.receive(report))
      .on('error', (error) => logger.error({ err: error }, 'agent thread failed'))
      .on('exit', () => this.ended());
    for (const [proxy, { options }] of this.databases) this.request({ kind: 'open', proxy, options }).catch(() => {});
  }

  private ended(): void {
    this.thread = undefined;
    this.used = 0;
    for (const { mirror } of this.databases.values()) mirror.abandon('the agent has stopped');
    for (const waiter of this.waiters.values()) waiter.reject(notRunning());
    this.waiters.clear();
    if (!this.closing) this.restartWhenUnused();
  }

  /** The next thread allocates from scratch, so no query may still be reading what the last one wrote. */
  private restartWhenUnused(): void {
    this.restart = setTimeout(() => {
      if ([...this.databases.values()].some(({ mirror }) => mirror.leased)) this.restartWhenUnused();
      else this.start();
    }, RESTART_MS);
  }

  private receive(report: Report): void {
    switch (report.kind) {
      case 'update':
        return this.databases.get(report.proxy)?.mirror.apply(report.update);
      case 'arena':
        this.arenas.push(report.memory);
        return this.options.engine.addArena(report.memory);
      case 'usage':
        this.used = report.bytes;
        return;
      case 'log':
        return this.options.logger[report.level](report.fields, report.message);
      case 'done': {
        const { request, result, failure } = report;
        const waiter = this.waiters.get(request);
        this.waiters.delete(request);
        if (!failure) return waiter?.resolve(result);
        return waiter?.reject(new SqlError(failure.code, failure.message, failure));
      }
    }
  }

  private send(command: Command): void {
    this.thread?.postMessage(command);
  }

  private request<Result = void>(request: Request): Promise<Result> {
    return new Promise((resolve, reject) => {
      if (!this.thread) throw notRunning();
      this.send({ ...request, request: ++this.requests });
      this.waiters.set(this.requests, { resolve: (result) => resolve(result as Result), reject });
    });
  }
}

function notRunning(): SqlError {
  return new SqlError('57P03', 'the tidbit agent is not running', { hint: 'Try again in a moment.' });
}
