import type { Logger } from 'pino';
import { shapeOf, withoutValues } from '../spoof/shape.js';
import { fromBytes } from '../spoof/text.js';
import type { StatementRecord } from './activity.js';

export type QueryLog = 'off' | 'shapes' | 'values';

const MAX_LOGGED_BYTES = 4096;

/** Logs each statement with its route. Bound parameters are never logged, nor the values of one that sets a password. */
export function queryLogger(logger: Logger, detail: Exclude<QueryLog, 'off'>): (record: StatementRecord) => void {
  return ({ sql, user, outcome, milliseconds }) => {
    const verbatim = detail === 'values' && !/password|:\/\/\S*@/i.test(sql);
    const shape = verbatim ? undefined : shapeOf(sql);
    const text = verbatim ? sql : shape && withoutValues(shape);
    const statement = text && fromBytes(text.slice(0, MAX_LOGGED_BYTES));
    logger.info({ user, ...outcome, ms: Number(milliseconds.toFixed(3)), statement }, 'statement');
  };
}
