import { LRUCache } from 'lru-cache';
import type { Outcome, RouteName } from '../router/outcome.js';
import type { Reason } from '../spoof/reason.js';
import { shapeOf, withoutValues } from '../spoof/shape.js';

const KEPT_MINUTES = 5;
const SHAPES_PER_MINUTE = 300;
const MAX_TEXT_BYTES = 2000;

const LIST = /(\?|\$\d+)(?: ?, ?(?:\?|\$\d+)){3,}/g;

export interface ShapeTotals {
  /** Without values. It is missing if they could not be told from the rest. */
  text?: string;
  route: RouteName;
  reason?: Reason;
  calls: number;
  milliseconds: number;
  /** Some calls were not looked at, so the totals are estimates. */
  sampled: boolean;
}

/** The SQL without its values, and with long lists of them cut to one. Both have one character a byte. */
export function shapeText(sql: string): string | undefined {
  const shape = shapeOf(sql);
  // Without standard_conforming_strings such a string goes on, and its rest would pass for SQL.
  if (!shape || shape.literals.some(({ text }) => text.includes("\\'"))) return undefined;
  return withoutValues(shape).replace(LIST, '$1, ...');
}

/** Totals of the last few minutes for each shape of statement and what became of it. */
export class StatementShapes {
  /** The newest first. */
  private readonly minutes: LRUCache<string, ShapeTotals>[] = [];

  constructor() {
    this.nextMinute();
  }

  add(shape: string | undefined, { route, reason }: Outcome, milliseconds: number, weight: number): void {
    // Decoding makes a copy. A slice would keep the whole statement in memory.
    const text = shape && Buffer.from(shape.slice(0, MAX_TEXT_BYTES), 'latin1').toString();
    const key = `${reason ?? route} ${text}`;
    const [minute] = this.minutes;
    let totals = minute.get(key);
    if (!totals) {
      const whole = !shape || shape.length <= MAX_TEXT_BYTES;
      minute.set(
        key,
        (totals = { text: whole ? text : `${text}…`, route, reason, calls: 0, milliseconds: 0, sampled: false }),
      );
    }
    totals.calls += weight;
    totals.milliseconds += weight * milliseconds;
    totals.sampled ||= weight > 1;
  }

  nextMinute(): void {
    this.minutes.unshift(new LRUCache({ max: SHAPES_PER_MINUTE }));
    this.minutes.splice(KEPT_MINUTES);
  }

  /** Those that took the most time, and those that were called most: up to `limit` of each. */
  busiest(limit: number): ShapeTotals[] {
    const merged = new Map<string, ShapeTotals>();
    for (const [key, totals] of this.minutes.flatMap((minute) => [...minute.entries()])) {
      const sum = merged.get(key) ?? { ...totals, calls: 0, milliseconds: 0 };
      sum.calls += totals.calls;
      sum.milliseconds += totals.milliseconds;
      sum.sampled ||= totals.sampled;
      merged.set(key, sum);
    }
    const top = (by: 'calls' | 'milliseconds'): ShapeTotals[] =>
      [...merged.values()].sort((a, b) => b[by] - a[by]).slice(0, limit);
    return [...new Set([...top('milliseconds'), ...top('calls')])];
  }
}
