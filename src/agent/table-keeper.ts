import { isDeepStrictEqual } from 'node:util';
import { build, type BuildPlan, refresh, type Workshop } from './advance.js';
import type { GenerationId, IndexStatus } from './catalog.js';
import type { Checkpointer } from './checkpoint/checkpointer.js';
import { Generation } from './generation.js';
import { type Build, indexStatus } from './index-status.js';
import type { Layout } from './layout.js';
import type { LogLevel } from './messages.js';
import type { Publisher } from './publisher.js';
import type { SessionPool } from './session-pool.js';
import { Backoff, formatBytes, Setback } from './setback.js';
import { estimateBytes, factsOf } from './table-facts.js';
import { activeDefinitions, demandOf, type TableShape, type TableStatistics } from './table-shape.js';

/** An index is kept this long through an obstacle, such as a concurrent detach, in case it passes. */
const OBSTACLE_MS = 10_000;
const PROGRESS_LOG_MS = 5000;
/** How many times in a row a build gives way to DDL, or waits for memory that is about to come free. */
const PATIENCE = 4;

export interface KeeperContext extends Workshop {
  refreshes: SessionPool;
  builds: SessionPool;
  publisher: Publisher;
  checkpointer?: Checkpointer;
  log(level: LogLevel, fields: object, message: string): void;
  /** Resolves once the main thread has names that are at least as new as the call. */
  syncNames(): Promise<void>;
  requestSurvey(): void;
  statusChanged(): void;
}

export interface Survey {
  shape: TableShape;
  statistics: TableStatistics;
  /** No change that was committed before this time is missing. */
  readAt: number;
}

/**
 * Keeps one table's index up to date. Refreshes and builds run on separate connections, at most one of each, so that
 * the current generation keeps up with writes while its replacement is loading.
 */
export class TableKeeper {
  /** Settles when the refresh that is under way does. */
  refreshing: Promise<void> | undefined;
  /** About how many rows have been taken in, from marks and by builds. */
  changes = 0;
  private building: Build | undefined;
  private current: Generation | undefined;
  /** When it was found that no refresh can advance `current`. It is then withdrawn, and kept for a build to reuse. */
  private behindSince: number | undefined;
  private pending = 0;
  /** The last build's layout, even if it refused every index. */
  private built: Layout | undefined;
  private setback: Setback | undefined;
  /** Some expression has raised an error, and builds must find out which. */
  private suspect = false;
  /** Set by `disable`, with what each definition asked for at the time. */
  private disabled: { detail: string; builds: Map<string, string> } | undefined;
  private closed = false;
  private readonly refreshRetry = new Backoff();
  private readonly buildRetry = new Backoff();

  constructor(
    private readonly context: KeeperContext,
    private survey: Survey,
  ) {}

  /** The generation to ask the database about, if the answer could start a refresh. */
  get pollable(): GenerationId | undefined {
    return this.behindSince === undefined && !this.refreshing ? this.current?.row.id : undefined;
  }

  /** The tables whose locks a build holds, if it would give way to DDL. */
  get yieldable(): number[] {
    const { oid, members } = this.survey.shape;
    return this.building?.started && this.buildRetry.failures < PATIENCE ? [oid, ...members] : [];
  }

  get name(): string {
    return this.survey.shape.sql;
  }

  /** The generation that queries get. */
  get serving(): Generation | undefined {
    return this.context.publisher.facts(this.survey.shape.oid) ? this.current : undefined;
  }

  statuses(): IndexStatus[] {
    const { survey, serving, built, building, setback, pending, disabled } = this;
    return survey.shape.definitions.map((definition) =>
      indexStatus(survey.shape, definition, { serving, built, building, setback, pending, disabled: disabled?.detail }),
    );
  }

  surveyed(survey: Survey): void {
    const { current, building } = this;
    const { shape, statistics } = survey;
    if (!isDeepStrictEqual(shape, this.survey.shape)) this.retryNow();
    this.survey = survey;
    if (this.disabled && isReindexed(shape, this.disabled.builds)) this.disabled = undefined;
    if (building?.started && building.demand !== demandOf(shape)) building.abort('the definitions changed');

    const facts = this.context.publisher.facts(shape.oid);
    if (current && facts) this.context.publisher.revise(factsOf(current, statistics, facts));
    if (activeDefinitions(shape).length === 0) this.drop();
    else if (shape.obstacle && this.isNews(current?.layout)) this.fallBehind();
  }

  /** @param news what `tidbit.poll` said of the generation; nothing if it is void */
  polled(id: GenerationId, news: { marks: number; outdated: boolean } | undefined, askedAt: number): void {
    const { current } = this;
    if (!current || id !== this.pollable) return;
    if (!news) {
      this.buildRetry.reset();
      return this.drop();
    }
    this.pending = news.marks;
    if (news.marks === 0) this.context.publisher.confirm(this.survey.shape.oid, askedAt);
    const withdrawn = !this.context.publisher.facts(this.survey.shape.oid);
    const reshaped = this.reshaped(current.layout);
    if ((news.marks > 0 || news.outdated || withdrawn || reshaped) && this.refreshRetry.due) {
      this.refreshing = this.refresh(current.retain(), reshaped).finally(() => {
        this.refreshing = undefined;
        current.release();
        this.context.statusChanged();
      });
    }
  }

  /** Starts a build if one is needed. */
  step(): void {
    const { built, behindSince } = this;
    const { shape } = this.survey;
    if (this.building || this.closed || this.disabled || activeDefinitions(shape).length === 0) return;
    if (behindSince !== undefined && performance.now() - behindSince > OBSTACLE_MS) this.drop();
    if (shape.obstacle || !this.buildRetry.due) return;

    const needed =
      !built ||
      !this.current ||
      behindSince !== undefined ||
      (this.isNews(built) && built.demand !== demandOf(shape)) ||
      hasRefusals(built);
    if (needed) void this.build();
  }

  /** Forgets past failures. */
  retryNow(): void {
    this.setback = undefined;
    this.buildRetry.reset();
    this.refreshRetry.reset();
  }

  disable(detail: string): void {
    this.disabled = { detail, builds: new Map(this.survey.shape.definitions.map(({ id, build }) => [id, build])) };
    this.building?.abort('the index has been disabled');
    this.drop();
    this.log('warn', {}, 'index disabled');
  }

  giveWay(): void {
    this.building?.abort('giving way to a statement that needs the table');
  }

  close(): void {
    this.closed = true;
    this.building?.abort('the index has been dropped');
    this.drop();
  }

  private async refresh(base: Generation, reshaped: TableShape | undefined): Promise<void> {
    const { context } = this;
    const started = performance.now();
    try {
      const next = await context.refreshes.use((session) => refresh(context, session, base, reshaped));
      if (next)
        await this.adopt(next, base.layout, started, () => this.current === base && this.behindSince === undefined);
      else if (this.current === base) this.fallBehind();
      this.refreshRetry.reset();
    } catch (error) {
      if (this.current !== base) return;
      const setback = Setback.from(error);
      const { oid, members } = base.layout.shape;
      this.refreshRetry.fail(25, 1000);
      if (setback.kind === 'expression') this.suspect = true;
      if (setback.kind === 'raced' || setback.kind === 'obstacle') context.requestSurvey();
      // In the first case every guard fails. In the second, guards would wait for a partition that their queries skip.
      if (setback.kind === 'unsettled' || (setback.kind === 'locked' && members.length > 0)) {
        context.publisher.withdraw(oid);
        this.setback = new Setback('obstacle', setback.message);
      } else if (!['locked', 'raced', 'unreachable'].includes(setback.kind)) {
        this.log('debug', { cause: setback.summary }, 'refresh failed');
        this.fallBehind();
      }
    }
  }

  private async build(): Promise<void> {
    const { context } = this;
    const controller = new AbortController();
    const { signal } = controller;
    const building: Build = { abort: (why) => controller.abort(new Setback('raced', why)), rows: 0, progress: 0 };
    this.building = building;
    try {
      const result = await context.builds.use((session) => {
        signal.throwIfAborted();
        const stop = (): void => session.close();
        signal.addEventListener('abort', stop);
        Object.assign(building, { started: performance.now(), demand: demandOf(this.survey.shape) });
        return build(context, session, this.plan(building)).finally(() => signal.removeEventListener('abort', stop));
      });
      if (result instanceof Generation) await this.adopt(result, undefined, building.started!, () => !signal.aborted);
      else this.drop();
      signal.throwIfAborted();
      this.buildSucceeded(result instanceof Generation ? result.layout : result, building);
    } catch (error) {
      if (!this.closed) this.buildFailed(Setback.from(signal.aborted ? signal.reason : error));
    } finally {
      this.building = undefined;
      context.statusChanged();
    }
  }

  private plan(building: Build): BuildPlan {
    const { store } = this.context;
    let logged = performance.now();
    return {
      shape: this.survey.shape,
      probe: this.suspect,
      base: () => this.current?.retain(),
      restore: (session, layout) =>
        this.context.checkpointer?.restore(session, layout, (rows, progress) => {
          Object.assign(building, { rows, progress, loading: true });
          this.context.statusChanged();
        }),
      onLoad: (layout, pages, reusing) => {
        // The build has its own references to what it reuses, but another attempt would need them again.
        if (this.behindSince !== undefined && !reusing) this.drop();
        const estimate = estimateBytes(layout, this.survey.statistics, pages);
        if (store.usedBytes + estimate > store.maxBytes) {
          const figures = `${formatBytes(store.usedBytes)} of ${formatBytes(store.maxBytes)} are in use`;
          throw new Setback('memory', `out of index memory: it needs about ${formatBytes(estimate)}, and ${figures}`);
        }
        building.loading = true;
        this.log('info', { pages, estimatedBytes: estimate }, 'building index');
      },
      onProgress: (rows, progress) => {
        Object.assign(building, { rows, progress });
        this.context.statusChanged();
        if (performance.now() - logged < PROGRESS_LOG_MS) return;
        logged = performance.now();
        this.log('info', { rows, percent: Math.floor(progress * 100) }, 'building index');
      },
    };
  }

  private buildSucceeded(layout: Layout, { loading, started }: Build): void {
    for (const { id, name } of layout.shape.definitions) {
      const { refusal } = layout.verdicts.get(id) ?? {};
      const known = this.built?.verdicts.get(id)?.refusal?.summary === refusal?.summary;
      if (refusal && !known) this.log('warn', { index: name, cause: refusal.summary }, 'index failed');
    }
    this.built = layout;
    this.setback = undefined;
    this.suspect &&= hasRefusals(layout);
    if (hasRefusals(layout) || !this.current) this.buildRetry.fail(1000, 300_000);
    else this.buildRetry.reset();
    if (!loading || !this.current) return;
    const { rows, bytes } = this.current.state;
    this.log('info', { rows, bytes, ms: Math.round(performance.now() - started!) }, 'index ready');
  }

  private buildFailed(setback: Setback): void {
    const { current, context } = this;
    const { shape } = this.survey;
    if (setback.kind === 'expression') {
      // If the probe passed, the fault lies elsewhere.
      if (this.suspect) setback = new Setback('error', setback.message, setback.summary);
      this.suspect = true;
    }
    if (setback.kind === 'memory' && this.buildRetry.failures < PATIENCE) {
      // There may be room for a replacement, though not beside what it replaces.
      if (activeDefinitions(shape).every(({ id }) => current?.layout.verdicts.has(id))) this.drop();
      if (context.publisher.draining(shape.oid)) setback = new Setback('raced', 'waiting for memory');
    }
    if (setback.kind === 'raced' || setback.kind === 'obstacle') context.requestSurvey();
    if (setback.state === 'failed') this.buildRetry.fail(1000, 300_000);
    else this.buildRetry.fail(50, 1000);
    if (setback.summary !== this.setback?.summary) {
      this.log(setback.state === 'failed' ? 'warn' : 'debug', { cause: setback.summary }, 'index not built');
    }
    this.setback = setback;
  }

  /** Takes over `next` and publishes it, if it is still `wanted` by then. */
  private async adopt(
    next: Generation,
    before: Layout | undefined,
    asOf: number,
    wanted: () => boolean,
  ): Promise<void> {
    const { publisher } = this.context;
    try {
      // A new stamp vouches for the names too.
      if (next.layout !== before) await this.context.syncNames();
      if (this.closed || !wanted()) return;
      this.current?.release();
      this.current = next.retain();
      this.behindSince = undefined;
      this.changes += before ? this.pending : next.state.rows;
      this.pending = 0;
      const facts = publisher.facts(next.layout.shape.oid);
      if (!facts) this.setback = undefined;
      publisher.publish(next, factsOf(next, this.survey.statistics, facts), asOf);
    } finally {
      next.release();
    }
  }

  /** The surveyed shape, if it differs from a layout's in a way that a refresh can follow, such as a schema's name. */
  private reshaped(layout: Layout): TableShape | undefined {
    const { shape } = this.survey;
    if (!this.isNews(layout) || shape === layout.shape) return undefined;
    const followable = shape.sql !== layout.shape.sql || demandOf(shape) === layout.demand;
    return followable && !isDeepStrictEqual(shape, layout.shape) ? shape : undefined;
  }

  private isNews(layout: Layout | undefined): boolean {
    return !layout || this.survey.readAt > layout.readAt;
  }

  private fallBehind(): void {
    if (!this.current || this.behindSince !== undefined) return;
    this.behindSince = performance.now();
    // Whatever delay another index's failures have earned, this build is new.
    this.buildRetry.reset();
    this.context.publisher.withdraw(this.survey.shape.oid);
  }

  private drop(): void {
    this.context.publisher.withdraw(this.survey.shape.oid);
    this.current?.release();
    this.current = this.behindSince = undefined;
  }

  private log(level: LogLevel, fields: object, message: string): void {
    this.context.log(level, { table: this.name, ...fields }, message);
  }
}

/** Whether one of the earlier indexes has been asked to build afresh, or all of them are gone. */
function isReindexed({ definitions }: TableShape, builds: ReadonlyMap<string, string>): boolean {
  const remaining = definitions.filter(({ id }) => builds.has(id));
  return remaining.length === 0 || remaining.some(({ id, build }) => builds.get(id) !== build);
}

function hasRefusals({ verdicts }: Layout): boolean {
  return [...verdicts.values()].some(({ refusal }) => refusal);
}
