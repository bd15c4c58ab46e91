/** However often it is asked to hurry, a loop rests this long between runs. */
const LEAST_PAUSE_MS = 2;

/** Runs a task again and again, never twice at once. The task must not reject. */
export class Loop {
  stopped = false;
  private waiting: (() => void)[] = [];
  private timer: NodeJS.Timeout | undefined;
  private running: Promise<void> | undefined;

  constructor(
    private readonly task: () => Promise<void>,
    private readonly pauseMs: () => number,
  ) {
    this.schedule(pauseMs());
  }

  /** Resolves after a run that begins after the call, or once the loop has stopped. */
  runSoon(): Promise<void> {
    if (this.stopped) return Promise.resolve();
    if (!this.running && this.waiting.length === 0) this.schedule(0);
    return new Promise((resolve) => this.waiting.push(resolve));
  }

  async stop(): Promise<void> {
    this.stopped = true;
    clearTimeout(this.timer);
    await this.running;
    for (const resolve of this.waiting.splice(0)) resolve();
  }

  private schedule(ms: number): void {
    clearTimeout(this.timer);
    if (!this.stopped) this.timer = setTimeout(() => void (this.running = this.run()), ms);
  }

  private async run(): Promise<void> {
    const served = this.waiting.splice(0);
    await this.task();
    this.running = undefined;
    for (const resolve of served) resolve();
    this.schedule(this.waiting.length > 0 ? LEAST_PAUSE_MS : this.pauseMs());
  }
}
