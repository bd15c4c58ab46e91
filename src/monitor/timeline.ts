import type { RouteName } from '../router/outcome.js';
import { LatencyHistogram } from './latency-histogram.js';

const KEPT_MOMENTS = 300;

export type Latencies = Record<RouteName, LatencyHistogram>;

/** In milliseconds, if there were statements. */
interface Quantiles {
  median?: number;
  p99?: number;
}

/** What happened in about one second. */
export interface Moment {
  /** Its end, in milliseconds since 1970. */
  time: number;
  /** Statements a second. */
  rates: Record<RouteName, number>;
  passed: Quantiles;
  accelerated: Quantiles;
}

export function byRoute<T>(make: (route: RouteName) => T): Record<RouteName, T> {
  return { pass: make('pass'), rows: make('rows'), aggregate: make('aggregate') };
}

/** The last minutes of a database, so that the dashboard's charts are full when it opens. */
export class Timeline {
  readonly moments: Moment[] = [];
  private readonly counted: Latencies = byRoute(() => new LatencyHistogram());
  private since = performance.now();

  constructor(private readonly latencies: Latencies) {}

  /** Ends a moment. `now` is that of `performance`, which does not jump with the clock. */
  advance(now: number): void {
    const fresh = byRoute((route) =>
      new LatencyHistogram().merge(this.latencies[route]).merge(this.counted[route], -1),
    );
    byRoute((route) => this.counted[route].merge(fresh[route]));
    const seconds = (now - this.since) / 1000;
    this.since = now;
    this.moments.push({
      time: Math.round(performance.timeOrigin + now),
      rates: byRoute((route) => rounded(fresh[route].count / seconds)),
      passed: quantilesOf(fresh.pass),
      accelerated: quantilesOf(fresh.rows.merge(fresh.aggregate)),
    });
    if (this.moments.length > KEPT_MOMENTS) this.moments.shift();
  }
}

function quantilesOf(histogram: LatencyHistogram): Quantiles {
  const [median, p99] = [0.5, 0.99].map((share) => histogram.quantile(share)).map((ms) => ms && rounded(ms));
  return { median, p99 };
}

function rounded(value: number): number {
  return Number(value.toPrecision(4));
}
