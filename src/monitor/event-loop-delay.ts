import { monitorEventLoopDelay } from 'node:perf_hooks';

const RESOLUTION_MS = 10;
const WINDOW_MS = 10_000;

interface Delays {
  median: number;
  p99: number;
  max: number;
}

/** How late the main thread is, which every statement feels. Reading it changes nothing, so any number may. */
export class EventLoopDelay {
  private readonly histogram = monitorEventLoopDelay({ resolution: RESOLUTION_MS });
  private readonly timer: NodeJS.Timeout;
  private lastWindow?: Delays;

  constructor() {
    this.histogram.enable();
    this.timer = setInterval(() => {
      this.lastWindow = this.read();
      this.histogram.reset();
    }, WINDOW_MS).unref();
  }

  /** In milliseconds, over the last whole window. */
  get recent(): Delays {
    return this.lastWindow ?? this.read();
  }

  close(): void {
    clearInterval(this.timer);
    this.histogram.disable();
  }

  /** Node records the time between two runs of a timer, which includes its interval. */
  private read(): Delays {
    const at = (percent: number): number => Math.max(0, this.histogram.percentile(percent) / 1e6 - RESOLUTION_MS);
    return { median: at(50), p99: at(99), max: at(100) };
  }
}
