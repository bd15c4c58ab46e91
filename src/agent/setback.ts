import { MemoryLimitError } from '../engine/store.js';
import type { IndexState } from './catalog.js';
import { isLockTimeout, sqlState } from './session.js';

/** Why an attempt to make a generation came to nothing, and the state that this leaves an index in. */
export class Setback extends Error {
  constructor(
    readonly kind: keyof typeof STATES,
    message: string,
    /** What the log may say, if the message might quote a value of the table. */
    readonly summary = message,
  ) {
    super(message);
  }

  get state(): IndexState {
    return STATES[this.kind];
  }

  static from(error: unknown): Setback {
    if (error instanceof Setback) return error;
    if (error instanceof MemoryLimitError) {
      return new Setback('memory', `out of index memory: the limit is ${formatBytes(error.maxBytes)}`);
    }
    if (isLockTimeout(error)) return new Setback('locked', 'waiting for a lock on the table');
    const code = sqlState(error) ?? '';
    // The table or its schema has gone or has another name, or a pruner came first.
    if (['40001', '42P01', '3F000'].includes(code)) return new Setback('raced', 'the table changed; trying again');
    const message = describeError(error);
    return new Setback('error', message, code.startsWith('22') ? `data exception ${code}` : message);
  }
}

const STATES = {
  locked: 'building',
  raced: 'building',
  /** An open transaction has changed the table's catalog rows. */
  unsettled: 'building',
  obstacle: 'stale',
  unreachable: 'stale',
  /** An index expression raised an error on some row. */
  expression: 'building',
  memory: 'failed',
  error: 'failed',
} as const;

export function describeError(error: unknown): string {
  // A failure to connect to each of a host's addresses has no message of its own.
  if (error instanceof AggregateError && !error.message) return describeError(error.errors[0]);
  if (!(error instanceof Error)) return String(error);
  const { hint } = ('extra' in error ? error.extra : error) as { hint?: string };
  return hint ? `${error.message}. ${hint}` : error.message;
}

export function formatBytes(bytes: number): string {
  const power = Math.min(Math.max(Math.floor(Math.log2(bytes) / 10), 0), 4);
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${['bytes', 'kB', 'MB', 'GB', 'TB'][power]}`;
}

/** Spaces out attempts, twice as far each time. */
export class Backoff {
  failures = 0;
  private next = 0;

  get due(): boolean {
    return performance.now() >= this.next;
  }

  fail(firstMs: number, longestMs: number): void {
    this.next = performance.now() + Math.min(firstMs * 2 ** this.failures++, longestMs);
  }

  reset(): void {
    this.failures = this.next = 0;
  }
}
