import { isDeepStrictEqual } from 'node:util';
import type { Store } from '../engine/store.js';
import { SqlError } from '../wire/sql-error.js';
import { REFRESH_MARKS } from './advance.js';
import type { CheckpointResult, GenerationId, IndexStatus, NameFacts } from './catalog.js';
import { Checkpointer } from './checkpoint/checkpointer.js';
import { indexStatus } from './index-status.js';
import { install } from './install.js';
import { heartbeat, HEARTBEAT_MS, Janitor } from './janitor.js';
import { Ledger } from './ledger.js';
import { Loop } from './loop.js';
import type { DatabaseOptions, LogLevel, ProxyId, Report, Update } from './messages.js';
import { Publisher } from './publisher.js';
import { SessionPool } from './session-pool.js';
import { arrayLiteral, isLockTimeout, sqlState } from './session.js';
import { describeError, Setback } from './setback.js';
import { type KeeperContext, type Survey, TableKeeper } from './table-keeper.js';
import type { TableShape, TableStatistics } from './table-shape.js';

const SURVEY_MS = 1000;
const SWEEP_MS = 1000;
const CHECKPOINT_TICK_MS = 1000;
const RETRY_MS = 500;
/** After this long without a change, polls come further apart. Answers do not depend on it. */
const REST_AFTER_MS = 3000;
const RESTING_MS = 250;
/** With the loop's and the janitor's, a database gets at most six connections. */
const REFRESH_CONNECTIONS = 2;
const BUILD_CONNECTIONS = 2;
const NOT_HELD = new Setback('obstacle', 'this proxy does not hold the table');

/** What `tidbit.poll` returns. */
interface Poll {
  /** Those that are not void. */
  generations: Record<GenerationId, { marks: number; outdated: boolean }>;
  full: boolean;
  /** A digest of them. */
  definitions: string;
}

/** Watches one database, from the agent's thread: polls for changes, and sets each table's keeper to work. */
export class DatabaseAgent {
  private readonly control: SessionPool;
  private readonly chores: SessionPool;
  private readonly context: KeeperContext;
  private readonly loop: Loop;
  /** Apart from the main loop and from each other, so that none can delay another. */
  private readonly sideLoops: Loop[];
  private readonly keepers = new Map<number, TableKeeper>();
  /** The indexed tables that this proxy does not hold. */
  private others: TableShape[] = [];

  /** Only `install` creates the schema, so that a dump which has it can be restored beside a running proxy. */
  private schema: 'present' | 'absent' = 'absent';
  private trouble: string | undefined;
  private definitionsSeen = '';
  private namesSeen: string | undefined;
  private names: NameFacts | undefined;
  private changedAt = performance.now();
  private nextSurvey = 0;
  /** When the last survey that succeeded began. */
  private surveyedAt = 0;
  private statuses: IndexStatus[] = [];
  private readonly statusWatchers = new Set<() => void>();

  constructor(
    private readonly proxy: ProxyId,
    private readonly options: DatabaseOptions,
    store: Store,
    refreshMs: number,
    private readonly report: (report: Report) => void,
  ) {
    const ledger = new Ledger();
    this.control = new SessionPool(options.connection, 1);
    this.chores = new SessionPool(options.connection, 1);
    this.context = {
      proxy,
      store,
      ledger,
      refreshes: new SessionPool(options.connection, REFRESH_CONNECTIONS),
      builds: new SessionPool(options.connection, BUILD_CONNECTIONS),
      publisher: new Publisher((update) => this.post(update)),
      log: (level, fields, message) => this.log(level, fields, message),
      syncNames: () => this.syncNames(),
      requestSurvey: () => (this.nextSurvey = 0),
      statusChanged: () => this.statusChanged(),
    };
    if (options.dataDir !== undefined) {
      const context = { ...this.context, pool: this.control, sources: this.keepers };
      this.context.checkpointer = new Checkpointer(options.dataDir, options, context);
    }
    const janitor = new Janitor(proxy, ledger, this.chores);
    this.loop = new Loop(
      () => this.tick(),
      () => (this.working ? Math.max(refreshMs, this.isResting ? RESTING_MS : 0) : RETRY_MS),
    );
    this.sideLoops = [
      this.chore('pruning', SWEEP_MS, () => janitor.sweep()),
      this.chore('heartbeat', HEARTBEAT_MS, () => this.keepers.size > 0 && this.control.call(heartbeat(proxy))),
      this.chore('checkpoint', Math.min(options.checkpointInterval || Infinity, CHECKPOINT_TICK_MS), () =>
        // Before a survey, every checkpoint would seem to be of no indexed table.
        this.definitionsSeen ? this.context.checkpointer?.tick() : undefined,
      ),
    ];
  }

  private get isResting(): boolean {
    return performance.now() - this.changedAt > REST_AFTER_MS;
  }

  private get working(): boolean {
    return this.schema === 'present' && !this.trouble;
  }

  /** Resolves after a look at the database that began after the call, whatever came of it. */
  look(): Promise<void> {
    this.changedAt = performance.now();
    return this.loop.runSoon();
  }

  release(id: GenerationId): void {
    this.context.publisher.release(id);
  }

  async install(): Promise<void> {
    await this.control.use((session) => install(session, true));
    this.schema = 'present';
  }

  disable(table: number, detail: string): void {
    this.keepers.get(table)?.disable(detail);
    void this.context.checkpointer?.condemn(table);
    this.statusChanged();
  }

  async checkpoint(backup: boolean): Promise<CheckpointResult[]> {
    const { checkpointer } = this.context;
    if (!checkpointer) {
      throw new SqlError('55000', 'tidbit has no data directory', { hint: 'Start the proxy with --data-dir.' });
    }
    // A refresh that is under way may be older than the request, so the next one is awaited too.
    for (let round = 0; round < 2; round++) {
      await this.look();
      await Promise.all([...this.keepers.values()].flatMap(({ refreshing }) => refreshing ?? []));
    }
    if (this.trouble) throw new SqlError('55000', 'tidbit cannot write a checkpoint now', { detail: this.trouble });
    return checkpointer.saveAll(backup);
  }

  async lastCheckpoint(): Promise<void> {
    if (!this.context.checkpointer || this.keepers.size === 0) return;
    await this.checkpoint(false).catch((error) =>
      this.log('warn', { cause: this.trouble ?? describeError(error) }, 'no checkpoint at shutdown'),
    );
  }

  async settle(tables: readonly number[]): Promise<void> {
    const keepers = (): TableKeeper[] => tables.flatMap((table) => this.keepers.get(table) ?? []);
    const refreshed = (): Promise<unknown> => Promise.all(keepers().flatMap(({ refreshing }) => refreshing ?? []));
    await refreshed();
    for (const keeper of keepers()) keeper.retryNow();
    const asked = performance.now();
    do {
      this.nextSurvey = 0;
      await this.look();
    } while (this.surveyedAt < asked && this.working && !this.loop.stopped);
    await refreshed();
    await new Promise<void>((resolve) => {
      const watcher = (): void => {
        if (this.statuses.some(({ tableOid, state }) => state === 'building' && tables.includes(tableOid))) return;
        this.statusWatchers.delete(watcher);
        resolve();
      };
      this.statusWatchers.add(watcher);
      this.statusChanged();
    });
  }

  async close(): Promise<void> {
    const { refreshes, builds, checkpointer } = this.context;
    // First, or it would take the tables that are forgotten next for dropped ones.
    await checkpointer?.close();
    this.forget();
    for (const pool of [refreshes, builds, this.chores]) pool.close();
    await Promise.all([this.loop, ...this.sideLoops].map((loop) => loop.stop()));
    this.forget();
    if (this.working) {
      const sql = `DELETE FROM tidbit.proxy WHERE id = '${this.proxy}'; SELECT tidbit.prune_generations(NULL, 0, '{}')`;
      await this.control.call(sql).catch((error) => this.log('debug', { cause: describeError(error) }, 'not tidied'));
    }
    this.control.close();
  }

  private async tick(): Promise<void> {
    try {
      if (this.schema !== 'present') {
        const present = await this.control.use((session) => install(session, false));
        if (present) this.schema = 'present';
      }
      if (this.schema === 'present') await this.watch();
      else this.forget();
      if (this.trouble) this.log('info', {}, 'agent is working again');
      this.trouble = undefined;
    } catch (error) {
      this.tickFailed(error);
    }
    this.statusChanged();
  }

  private tickFailed(error: unknown): void {
    // Only an uninstall or an upgrade locks our own tables, and not for long.
    if (isLockTimeout(error)) return;
    if (this.schema === 'present' && sqlState(error) === '3F000') {
      this.log('warn', {}, 'schema "tidbit" has been removed');
      this.schema = 'absent';
      this.trouble = undefined;
      return this.forget();
    }
    const trouble = describeError(error);
    if (trouble !== this.trouble) this.log('warn', { cause: trouble }, 'agent cannot work, so queries pass through');
    this.trouble = trouble;
    // A restore that cleans first takes the schema apart piece by piece, and must be left to finish the new one.
    if (['42P01', '42883'].includes(sqlState(error) ?? '')) this.schema = 'absent';
    this.nextSurvey = 0;
  }

  private async watch(): Promise<void> {
    const asked = new Map([...this.keepers.values()].map((keeper) => [keeper, keeper.pollable]));
    const ids = [...asked.values()].filter((id) => id !== undefined);
    const sql = `SELECT tidbit.poll(${arrayLiteral(ids)}, ${REFRESH_MARKS})`;
    const askedAt = performance.now();
    const [{ poll }] = await this.control.use((session) => session.peek<{ poll: Poll }>(sql));
    if (poll.definitions !== this.definitionsSeen || performance.now() >= this.nextSurvey) {
      await this.survey(poll.full);
      this.definitionsSeen = poll.definitions;
    }
    const calm = [...asked.values()].every(
      (id) => id && poll.generations[id]?.marks === 0 && !poll.generations[id].outdated,
    );
    if (!calm) this.changedAt = performance.now();
    for (const [keeper, id] of asked) if (id) keeper.polled(id, poll.generations[id], askedAt);
    for (const keeper of this.keepers.values()) keeper.step();
    await this.giveWayToDdl();
  }

  /** Reads all definitions, and the tables that they are on. */
  private async survey(full: boolean): Promise<void> {
    this.nextSurvey = Infinity;
    let pauseMs = 0;
    try {
      for (let step = 0; full && step < 2; step++) await this.attempt('SELECT tidbit.reopen_marks()');
      await this.attempt('SELECT tidbit.tidy_definitions(), tidbit.tidy_triggers()');
      await this.syncNames();
      const readAt = performance.now();
      const tables = await this.control.call<{ shape: TableShape | null; statistics: TableStatistics }>(`
        SELECT tidbit.describe(relation) AS shape, tidbit.statistics(relation)
        FROM tidbit.definition GROUP BY relation`);
      this.surveyedAt = readAt;
      // However many tables there are, surveys take a tenth of the time at most.
      pauseMs = Math.max(SURVEY_MS, (performance.now() - readAt) * 9);
      this.surveyed(tables.flatMap(({ shape, statistics }) => (shape ? [{ shape, statistics, readAt }] : [])));
    } finally {
      // Somebody may have asked for another meanwhile.
      this.nextSurvey = Math.min(this.nextSurvey, performance.now() + pauseMs);
    }
  }

  private surveyed(surveys: Survey[]): void {
    const { tables } = this.options;
    const holds = ({ shape: { schema, name, sql } }: Survey): boolean =>
      !tables || [name, `${schema}.${name}`, sql].some((spelling) => tables.includes(spelling));
    const held = new Map(surveys.filter(holds).map((survey) => [survey.shape.oid, survey]));
    this.others = surveys.filter((survey) => !holds(survey)).map(({ shape }) => shape);
    for (const [oid, keeper] of this.keepers) {
      if (held.has(oid)) continue;
      keeper.close();
      this.keepers.delete(oid);
    }
    for (const [oid, survey] of held) {
      if (this.keepers.has(oid)) this.keepers.get(oid)!.surveyed(survey);
      else this.keepers.set(oid, new TableKeeper(this.context, survey));
    }
  }

  /** DDL that waits for a build's lock has every later statement on the table waiting behind it. */
  private async giveWayToDdl(): Promise<void> {
    const keepers = [...this.keepers.values()].filter(({ yieldable }) => yieldable.length > 0);
    if (keepers.length === 0) return;
    const wanted = await this.control.call<{ relation: number }>(`
      SELECT relation FROM pg_locks l JOIN pg_database d ON d.oid = l.database
      WHERE datname = current_database() AND mode = 'AccessExclusiveLock' AND NOT granted`);
    for (const keeper of keepers)
      if (wanted.some(({ relation }) => keeper.yieldable.includes(relation))) keeper.giveWay();
  }

  private syncNames(): Promise<void> {
    return this.control.use(async (session) => {
      const [{ version }] = await session.call<{ version: string }>('SELECT tidbit.names_version() AS version');
      if (version === this.namesSeen) return;
      const [now] = await session.call<{ version: string; names: NameFacts }>(
        'SELECT tidbit.names_version() AS version, tidbit.names()',
      );
      this.namesSeen = now.version;
      if (!isDeepStrictEqual(now.names, this.names)) this.post({ kind: 'names', names: (this.names = now.names) });
    });
  }

  /** Runs housekeeping that the next survey can try again. */
  private async attempt(sql: string): Promise<void> {
    await this.control.call(sql).catch((error) => {
      if (!sqlState(error)) throw error;
      this.log('debug', { cause: describeError(error) }, 'housekeeping failed');
    });
  }

  private chore(name: string, pauseMs: number, work: () => unknown): Loop {
    let lastCause: string | undefined;
    const task = async (): Promise<void> => {
      try {
        if (this.working) await work();
      } catch (error) {
        if (this.loop.stopped) return;
        // The main loop reports a lost connection or schema.
        const { kind, summary: cause } = Setback.from(error);
        this.log(kind === 'error' && cause !== lastCause ? 'warn' : 'debug', { cause }, `${name} failed`);
        lastCause = cause;
      }
    };
    return new Loop(task, () => pauseMs);
  }

  private forget(): void {
    this.surveyed([]);
    this.definitionsSeen = '';
    this.statusChanged();
  }

  private statusChanged(): void {
    const { trouble } = this;
    const statuses = [
      ...[...this.keepers.values()].flatMap((keeper) => keeper.statuses()),
      ...this.others.flatMap((shape) =>
        shape.definitions.map((index) => indexStatus(shape, index, { setback: NOT_HELD })),
      ),
    ]
      .map((status): IndexStatus => (trouble ? { ...status, state: 'stale', detail: trouble } : status))
      .sort((a, b) => (`${a.schema}\0${a.name}` < `${b.schema}\0${b.name}` ? -1 : 1));
    if (!isDeepStrictEqual(statuses, this.statuses)) this.post({ kind: 'indexes', indexes: statuses });
    this.statuses = statuses;
    for (const watcher of this.statusWatchers) watcher();
  }

  private post(update: Update): void {
    this.report({ kind: 'update', proxy: this.proxy, update });
  }

  private log(level: LogLevel, fields: object, message: string): void {
    this.report({ kind: 'log', level, fields: { database: this.options.name, ...fields }, message });
  }
}
