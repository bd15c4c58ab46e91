import { SqlError } from '../../wire/sql-error.js';
import { tooComplex, type Dialect } from './scanner.js';
import { translate } from './translate.js';

export interface Task {
  sql: string;
  dialect: Dialect;
}

/** A thrown error would lose its SQLSTATE on the way out of the thread. */
export type Answer = string | Pick<SqlError, 'code' | 'message' | 'extra'>;

export default function run({ sql, dialect }: Task): Answer {
  try {
    return translate(sql, dialect);
  } catch (cause) {
    const error = cause instanceof RangeError ? tooComplex('is too complex to translate') : cause;
    if (error instanceof SqlError) return { code: error.code, message: error.message, extra: error.extra };
    throw error;
  }
}
