import pg from 'pg';
import { SqlError } from '../wire/sql-error.js';

/** What a caller is told of a request that failed. */
export interface Failure {
  status: number;
  error: { code: string; message: string; detail?: string; hint?: string };
}

/** A refusal whose HTTP status does not follow from its SQLSTATE. */
export class HttpError extends SqlError {
  constructor(
    readonly status: number,
    ...rest: ConstructorParameters<typeof SqlError>
  ) {
    super(...rest);
  }
}

/** By SQLSTATE. Any other is the statement's own fault. */
const STATUSES: [RegExp, number][] = [
  [/^28/, 401],
  [/^(42501|25006)/, 403],
  [/^3D/, 404],
  [/^57014/, 504],
  [/^(080|40|53|57)/, 503],
  [/^(58|XX)/, 500],
];

export function failureOf(cause: unknown): Failure {
  if (cause instanceof SqlError || cause instanceof pg.DatabaseError) {
    const { code = 'XX000', message } = cause;
    const { detail, hint } = cause instanceof SqlError ? cause.extra : cause;
    const status = cause instanceof HttpError ? cause.status : STATUSES.find(([codes]) => codes.test(code))?.[1];
    return { status: status ?? 400, error: { code, message, detail, hint } };
  }
  // Fastify's own refusals, such as that of a body which is too large.
  const { statusCode = 500, message } = cause as Error & { statusCode?: number };
  if (statusCode < 500) return { status: statusCode, error: { code: '08P01', message: message.toLowerCase() } };
  return { status: 500, error: { code: 'XX000', message: 'internal error in Tidbit', hint: 'See its log.' } };
}

export function badRequest(message: string, hint?: string): SqlError {
  return new SqlError('22023', message, { hint });
}
