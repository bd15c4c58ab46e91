import { concatenate } from './arrays.js';
import { mergeCubes } from './cube/cube-builder.js';
import { type PackedCube, unpackCube } from './cube/packed-cube.js';
import type { GenerationHandle } from './generation.js';
import { FIRST_WORKER_LANE, Lane, MAIN_LANE } from './lane.js';
import type { Cube, CubeQuery, Filter, Hits, SelectQuery } from './query.js';
import { INTERRUPTED } from './scan/scan.js';
import { sizeOf, Survey } from './scan/survey.js';
import { type CubeTask, type Outcome, runTask, type SelectTask } from './task.js';
import { predictWork } from './work.js';
import { Job, WorkerPool } from './worker-pool.js';

/** Nodes and keys to plan for a caller's estimate, and for the engine's own choice of thread. */
const THOROUGH_EFFORT = 768;
const QUICK_EFFORT = 16;
/** An inline query that takes this many times its allowance starts again on the workers. */
const OVERRUN_FACTOR = 3;
const ALONE_FACTOR = 2.5;
const INTERRUPTED_RUN = Symbol('interrupted');
/** Partial cubes with more keys and figures than this are merged by a worker. */
const INLINE_MERGE_VALUES = 8192;
/** This thread copies a filter for each share, which takes about a millisecond for so many nodes and keys. */
const MAX_SHARED_FILTER = 16384;

export interface EngineOptions {
  /** With 0, every query runs on the calling thread, however long it takes. */
  workers: number;
  /** Queries predicted to take fewer microseconds run on the calling thread. */
  inlineMicros?: number;
  /** The least predicted microseconds for each share of a query that is split over workers. */
  shareMicros?: number;
}

export interface QueryOptions {
  /** Rejects the query with the signal's reason, once its workers have stopped. */
  signal?: AbortSignal;
  /** Nothing else is likely to want the calling thread, so it may do more of the work itself. */
  alone?: boolean;
}

/**
 * Answers queries on the generations of one `Store`. The caller keeps a generation's state from being released until
 * its query settles; from then on no thread reads it.
 */
export class Engine {
  /** For the `Store`: one for its own thread, one for this one, and one for each worker. */
  readonly lanes: number;
  private readonly mainLanes: Lane[] = [];
  private readonly pool: WorkerPool | undefined;
  private readonly inlineMicros: number;
  private readonly shareMicros: number;
  private readonly jobs = new Map<Job, Promise<unknown>>();
  private closing: Promise<void> | undefined;

  constructor({ workers, inlineMicros = 600, shareMicros = 300 }: EngineOptions) {
    if (!Number.isInteger(workers) || workers < 0) throw new RangeError(`invalid number of workers: ${workers}`);
    this.lanes = FIRST_WORKER_LANE + workers;
    this.pool = workers > 0 ? new WorkerPool(workers) : undefined;
    this.inlineMicros = inlineMicros;
    this.shareMicros = shareMicros;
  }

  /** Takes the store's arenas in order, each before any handle that uses it. */
  addArena(memory: WebAssembly.Memory): void {
    this.mainLanes.push(new Lane(memory, MAIN_LANE));
    this.pool?.addArena(memory);
  }

  async select(handle: GenerationHandle, query: SelectQuery, options: QueryOptions = {}): Promise<Hits | undefined> {
    const parts = await this.run({ kind: 'select', handle, query, part: 0, parts: 1 }, options);
    if (!parts || parts.length === 1) return parts?.[0];
    if (parts.reduce((hits, { ctids }) => hits + ctids.length, 0) > query.maxHits) return undefined;
    return { ctids: concatenate(parts.map(({ ctids }) => ctids)), complete: true };
  }

  async cube(handle: GenerationHandle, query: CubeQuery, options: QueryOptions = {}): Promise<Cube | undefined> {
    const parts = await this.run({ kind: 'cube', handle, query, part: 0, parts: 1 }, options);
    const packed = parts && parts.length > 1 ? await this.merge(handle, query, parts, options) : parts?.[0];
    return packed && (await unpackCube(packed, options.signal));
  }

  /** About how many rows match. The time it takes is bounded, whatever the table and the filter. */
  estimate(handle: GenerationHandle, filter: Filter): number {
    return new Survey(this.mainLanes, handle, filter, THOROUGH_EFFORT).estimate();
  }

  /** About how many microseconds of one thread's time a query takes. */
  work(handle: GenerationHandle, query: SelectQuery | CubeQuery): number {
    return predictWork(this.mainLanes, handle, query, THOROUGH_EFFORT / 4);
  }

  /** Stops the running queries, which reject, and then the workers. */
  close(): Promise<void> {
    for (const job of this.jobs.keys()) job.stop();
    return (this.closing ??= Promise.allSettled(this.jobs.values()).then(() => this.pool?.close()));
  }

  /** The outcomes of a query's shares, or `undefined` if one is over the limit. */
  private run<T extends SelectTask | CubeTask>(task: T, options: QueryOptions): Shares<T> | Promise<Shares<T>> {
    this.throwIfStopped(options);
    const { pool } = this;
    const { handle, query } = task;
    let micros = pool && handle.groups > 0 ? predictWork(this.mainLanes, handle, query, QUICK_EFFORT) : -1;
    // The first rows of a query depend on a threshold, or a count, that its shares could not keep in common.
    const whole = ('top' in query && query.top) || sizeOf(query.filter) > MAX_SHARED_FILTER;
    const allowance = this.inlineMicros * (options.alone ? ALONE_FACTOR : 1);
    if (!pool || micros < (whole ? allowance : this.inlineMicros)) {
      const outcome = this.runHere(task, pool ? allowance : Infinity);
      if (outcome !== INTERRUPTED_RUN) return outcome && [outcome];
      micros = allowance * OVERRUN_FACTOR;
    }
    const workers = pool as WorkerPool;
    const most = whole ? 1 : Math.min(workers.idleWorkers, handle.groups);
    const parts = Math.max(Math.min(Math.floor(micros / this.shareMicros), most), 1);
    // The last share stays here if it is short. That spares a hand-off, and a thread that would only wait.
    const keepsShare = options.alone && parts > 1 && micros / parts < allowance;
    const runShare = async (part: number, job: Job): Promise<Outcome<T>> => {
      const share = { kind: task.kind, handle, query, part, parts } as T;
      const outcome = keepsShare && part === parts - 1 ? this.runHere(share, allowance) : INTERRUPTED_RUN;
      return outcome === INTERRUPTED_RUN ? workers.run(share, job) : outcome;
    };
    return this.onWorkers(
      options,
      Array.from({ length: parts }, (_, part) => (job) => runShare(part, job)),
    );
  }

  private runHere<T extends SelectTask | CubeTask>(task: T, allowance: number): Outcome<T> | typeof INTERRUPTED_RUN {
    const deadline = performance.now() + (allowance * OVERRUN_FACTOR) / 1000;
    try {
      return runTask(task, this.mainLanes, (upcoming) => {
        if (performance.now() + upcoming / 1000 > deadline) throw INTERRUPTED;
      });
    } catch (error) {
      if (error === INTERRUPTED) return INTERRUPTED_RUN;
      throw error;
    }
  }

  private async merge(
    { storages }: GenerationHandle,
    { dimensions, measures, maxCells }: CubeQuery,
    cubes: PackedCube[],
    options: QueryOptions,
  ): Promise<PackedCube | undefined> {
    const { pool } = this;
    const shape = { dimensions, measures: measures.map((measure) => ({ ...measure, filter: undefined })), maxCells };
    const values = cubes.reduce((cells, cube) => cells + cube.cells, 0) * (dimensions.length + measures.length);
    if (!pool || values <= INLINE_MERGE_VALUES) return mergeCubes(shape, storages, cubes);
    const merged = await this.onWorkers(options, [(job) => pool.run({ kind: 'merge', shape, storages, cubes }, job)]);
    return merged?.[0];
  }

  /** Runs tasks side by side. One that fails or is over the limit stops the others, and all are waited for. */
  private async onWorkers<T>(
    options: QueryOptions,
    tasks: ((job: Job) => Promise<T | undefined>)[],
  ): Promise<T[] | undefined> {
    this.throwIfStopped(options);
    const job = new Job();
    const stop = (): void => job.stop();
    const running = tasks.map((start) => start(job));
    for (const task of running) task.then((outcome) => outcome ?? stop(), stop);
    const settled = Promise.allSettled(running);
    this.jobs.set(job, settled);
    options.signal?.addEventListener('abort', stop);
    await settled;
    options.signal?.removeEventListener('abort', stop);
    this.jobs.delete(job);
    this.throwIfStopped(options);
    const outcomes = await Promise.all(running);
    return outcomes.includes(undefined) ? undefined : (outcomes as T[]);
  }

  private throwIfStopped({ signal }: QueryOptions): void {
    signal?.throwIfAborted();
    if (this.closing) throw new Error('engine is closed');
  }
}

type Shares<T extends SelectTask | CubeTask> = NonNullable<Outcome<T>>[] | undefined;
