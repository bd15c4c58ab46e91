import { isUtf8 } from 'node:buffer';
import { z } from 'zod';
import { SqlError } from '../wire/sql-error.js';
import { commentEnd, DIALECTS } from './dialects/scanner.js';
import { badRequest } from './failure.js';

const MAX_PARAMETERS = 65_535;

export type Parameter = string | null | Parameter[];

const text = z
  .string()
  .refine((value) => !/[\0\p{Surrogate}]/u.test(value), 'Postgres takes no zero bytes or unpaired surrogates');

/** Postgres's arrays have at most six dimensions. */
function parameter(dimensions = 6): z.ZodType<Parameter> {
  return z.union(
    [text, z.null(), z.boolean().transform(String), ...(dimensions > 0 ? [z.array(parameter(dimensions - 1))] : [])],
    'expected a string, number, boolean, null or array; send JSON as a string',
  );
}

const BODY = z
  .strictObject({
    sql: text.optional(),
    xpath: text.optional(),
    dialect: z.enum(['postgresql', ...DIALECTS]).default('postgresql'),
    params: z.array(parameter()).max(MAX_PARAMETERS).default([]),
    database: text.optional(),
  })
  .refine(({ sql, xpath }) => (sql === undefined) !== (xpath === undefined), 'give either "sql" or "xpath"')
  .refine(({ xpath, dialect }) => xpath === undefined || dialect === 'postgresql', '"dialect" goes with "sql" only');

export type QueryRequest = z.infer<typeof BODY>;

const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|(-?\d[\d.eE+-]*)/g;

export function readRequest(body: Buffer): QueryRequest {
  if (!isUtf8(body)) throw badRequest('the body is not UTF-8');
  const json = body.toString().replace(/^\uFEFF/, '');
  try {
    JSON.parse(json);
  } catch (error) {
    throw badRequest(`the body is not JSON: ${(error as Error).message}`);
  }
  // JSON.parse would round numbers, so they are read as strings, which is how Postgres gets them anyway.
  const quoted = json.replace(STRING_OR_NUMBER, (token, number?: string) => (number ? `"${number}"` : token));
  const { data, error } = BODY.safeParse(JSON.parse(quoted));
  if (data) return data;
  const [{ path, message }] = error.issues;
  throw badRequest(`${['body', ...path].join('.')}: ${message}`);
}

/**
 * A query cannot end the transaction that it runs in, as COMMIT or PREPARE TRANSACTION would. The first word is enough
 * to tell, because the extended protocol takes no second statement.
 */
export function checkIsQuery(sql: string): void {
  const skipped = /[ \t\n\r\f\v(]+|--[^\n\r]*/y;
  let at = 0;
  for (;;) {
    skipped.lastIndex = at;
    if (skipped.test(sql)) at = skipped.lastIndex;
    else if (sql.startsWith('/*', at)) at = commentEnd(sql, at, true);
    else break;
  }
  if (/^(select|with|values|table)\b/i.test(sql.slice(at))) return;
  throw new SqlError('25006', 'the query API runs only SELECT, WITH, VALUES and TABLE');
}
