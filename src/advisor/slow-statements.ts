import { LRUCache } from 'lru-cache';
import type { StatementRecord } from '../router/activity.js';
import type { Reason } from '../spoof/reason.js';

const MAX_STATEMENTS = 500;
const MAX_BYTES = 4 * 2 ** 20;
const KEPT_MS = 24 * 3_600_000;

/** Comments are gone from a shape's text. */
const READS = /^[ (]*(?:select|with|declare|copy)\b/i;

/** No index would change these. */
const HOPELESS = new Set<Reason | undefined>([
  'not-a-select',
  'row-locks',
  'multiple-statements',
  'invalid-statement',
  'mode-off',
  'encoding',
  'serializable',
  'failed-transaction',
  'privileges',
]);

export interface SlowStatement {
  /** One of this shape, with one character a byte. It holds values, and is only ever parsed. */
  sql: string;
  user: string;
  calls: number;
  milliseconds: number;
}

/** One example of each role's slow reads. Parsing them waits until somebody asks for advice. */
export class SlowStatements {
  private readonly statements = new LRUCache<string, SlowStatement>({
    max: MAX_STATEMENTS,
    maxSize: MAX_BYTES,
    sizeCalculation: ({ sql }, key) => sql.length + key.length,
    ttl: KEPT_MS,
    updateAgeOnGet: true,
  });

  all(): SlowStatement[] {
    return [...this.statements.values()];
  }

  /** `weight` is the number of calls that this one stands for. */
  add(shape: string, { sql, user, outcome, milliseconds }: StatementRecord, weight: number): void {
    if (HOPELESS.has(outcome.reason) || !READS.test(shape)) return;
    const key = `${user}\0${shape}`;
    let statement = this.statements.get(key);
    if (!statement) this.statements.set(key, (statement = { sql, user, calls: 0, milliseconds: 0 }));
    statement.calls += weight;
    statement.milliseconds += weight * milliseconds;
  }
}
