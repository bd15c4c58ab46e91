import type { SlowStatements } from '../advisor/slow-statements.js';
import type { Activity, StatementRecord } from '../router/activity.js';
import { LatencyHistogram } from './latency-histogram.js';
import { Sampler } from './sampler.js';
import { shapeText, StatementShapes } from './statement-shapes.js';
import { byRoute, Timeline } from './timeline.js';

const TICK_MS = 1000;
const TICKS_PER_MINUTE = 60;

export interface MonitorOptions {
  activity: Activity;
  /** From how many milliseconds a statement is slow. At 0, none is. */
  slowMs: number;
  slowStatements: SlowStatements;
  /** Whether there is a dashboard. Without one, only slow statements are of interest. */
  shown: boolean;
}

/** Watches one database's statements. */
export class DatabaseMonitor {
  readonly latencies = byRoute(() => new LatencyHistogram());
  readonly timeline = new Timeline(this.latencies);
  readonly shapes = new StatementShapes();

  /** Apart, so that a flood of quick statements does not hide the few slow ones. */
  private readonly quick = new Sampler();
  private readonly slow = new Sampler();
  private readonly timer: NodeJS.Timeout;
  private ticks = 0;

  constructor(private readonly options: MonitorOptions) {
    this.timer = setInterval(() => this.tick(), TICK_MS).unref();
    // The router reads no clock for statements that pass while nobody observes.
    if (options.shown || options.slowMs > 0) options.activity.observers.add(this.observe);
  }

  close(): void {
    clearInterval(this.timer);
    this.options.activity.observers.delete(this.observe);
  }

  /** On the path of every statement. */
  private readonly observe = (record: StatementRecord): void => {
    const { shown, slowMs, slowStatements } = this.options;
    const { sql, outcome, milliseconds } = record;
    const isSlow = slowMs > 0 && milliseconds >= slowMs;
    if (shown) this.latencies[outcome.route].add(milliseconds);
    else if (!isSlow) return;

    const weight = (isSlow ? this.slow : this.quick).weigh(sql.length);
    if (weight === 0) return;
    const text = shapeText(sql);
    if (shown) this.shapes.add(text, outcome, milliseconds, weight);
    if (isSlow && text) slowStatements.add(text, record, weight);
  };

  private tick(): void {
    this.quick.tick();
    this.slow.tick();
    if (!this.options.shown) return;
    this.timeline.advance(performance.now());
    if (++this.ticks % TICKS_PER_MINUTE === 0) this.shapes.nextMinute();
  }
}
