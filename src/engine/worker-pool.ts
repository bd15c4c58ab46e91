import { Piscina } from 'piscina';

import { asset } from '../assets.js';
import { FIRST_WORKER_LANE, Lane } from './lane.js';
import { largeBuffers, type Outcome, type Reply, type Request, type Task } from './task.js';

/** Tasks that stop together. */
export class Job {
  stopped = false;
  /** What each of its tasks must do to stop. */
  readonly stoppers = new Set<() => void>();

  stop(): void {
    this.stopped = true;
    for (const stopper of this.stoppers) stopper();
  }
}

/**
 * Lends each task a lane and a worker. The lanes are the main thread's, so a worker that dies takes nothing with it. A
 * task is stopped through its lane's flag: Piscina's own way would end the thread, and settle before it has.
 */
export class WorkerPool {
  readonly piscina: Piscina<Request, Reply>;
  private readonly arenas: WebAssembly.Memory[] = [];
  /** By lane number, in the first arena. */
  private readonly stopFlags: Int32Array[] = [];
  private readonly freeLanes: number[];
  private readonly waiting = new Set<(lane: number) => void>();

  constructor(workers: number) {
    this.freeLanes = Array.from({ length: workers }, (_, worker) => FIRST_WORKER_LANE + worker);
    this.piscina = new Piscina({
      filename: asset('dist/engine/worker.js').href,
      minThreads: workers,
      maxThreads: workers,
      recordTiming: false,
      // Little of what a task allocates outlives it, and V8 lets garbage pile up in proportion to these limits.
      resourceLimits: { maxYoungGenerationSizeMb: 6, maxOldGenerationSizeMb: 512 },
    });
  }

  get idleWorkers(): number {
    return this.freeLanes.length;
  }

  addArena(memory: WebAssembly.Memory): void {
    if (this.arenas.push(memory) > 1) return;
    for (const number of this.freeLanes) {
      const lane = new Lane(memory, number);
      this.stopFlags[number] = lane.words(lane.stopFlag, 1);
    }
  }

  /** Settles once no worker has the task. A task that was stopped gives `undefined`. */
  async run<T extends Task>(task: T, job: Job): Promise<Outcome<T>> {
    if (job.stopped) return undefined;
    const lane = this.freeLanes.pop() ?? (await this.waitForLane(job));
    if (lane === undefined) return undefined;
    const stop = (): void => void Atomics.store(this.stopFlags[lane], 0, 1);
    try {
      Atomics.store(this.stopFlags[lane], 0, Number(job.stopped));
      job.stoppers.add(stop);
      const request: Request = { task, lane, arenaCount: this.arenas.length };
      // Partial cubes are handed over, so there can be no second try.
      let reply = await (task.kind === 'merge'
        ? this.piscina.run({ ...request, arenas: this.arenas }, { transferList: largeBuffers(task.cubes) as never })
        : this.piscina.run(request));
      if (reply === 'missing arena') reply = await this.piscina.run({ ...request, arenas: this.arenas });
      return typeof reply === 'string' ? undefined : (reply.outcome as Outcome<T>);
    } finally {
      job.stoppers.delete(stop);
      const [next] = this.waiting;
      if (next) next(lane);
      else this.freeLanes.push(lane);
    }
  }

  /** No task may be running. */
  async close(): Promise<void> {
    await this.piscina.destroy();
  }

  private waitForLane(job: Job): Promise<number | undefined> {
    return new Promise((resolve) => {
      const wake = (lane?: number): void => {
        this.waiting.delete(wake);
        job.stoppers.delete(wake);
        resolve(lane);
      };
      this.waiting.add(wake);
      job.stoppers.add(wake);
    });
  }
}
