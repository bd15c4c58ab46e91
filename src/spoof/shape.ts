/**
 * Splits SQL into its shape and its literals, at a fraction of the cost of parsing it. Statements of one shape parse
 * to the same tree, so one analysis serves them all.
 *
 * SQL is a string with one character a byte throughout, so that offsets agree with the parser's.
 */

/** Comments count as literals because tracing libraries put a new one in every statement. */
export type LiteralKind = 'int4' | 'int8' | 'numeric' | 'string' | 'comment';

export interface Literal {
  kind: LiteralKind;
  start: number;
  /** As written, quotes included. */
  text: string;
}

export interface Shape {
  sql: string;
  /** The SQL with a marker in place of each literal. */
  key: string;
  literals: Literal[];
  /** It holds a string of any kind, whose meaning may depend on the connection's settings. */
  hasStrings: boolean;
  /** Constants in rarer spellings, such as `E'\n'` and `0xff`, which stay in the key. */
  verbatim: Pick<Literal, 'start' | 'text'>[];
}

const MAX_SQL_BYTES = 128 * 1024;
const MAX_NESTING = 100;
/** Longer identifiers are truncated with a notice, which the client must get exactly once. */
const MAX_IDENTIFIER_BYTES = 63;

const WORD = /[A-Za-z_\x80-\xff][\w$\x80-\xff]*/y;
const NUMBER = /(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?/y;
const NUMBER_TAIL = /[\w$.\x80-\xff]+/y;
const PARAMETER = /\$\d+/y;
const DOLLAR_QUOTE = /\$(?:[A-Za-z_\x80-\xff][\w\x80-\xff]*)?\$/y;
const LINE_COMMENT = /--[^\n\r]*/y;

/** The shape, or `undefined` if the SQL is too large or deep, is malformed, or uses a rare lexical form. */
export function shapeOf(sql: string): Shape | undefined {
  if (sql.length > MAX_SQL_BYTES) return undefined;
  const literals: Literal[] = [];
  const verbatim: Shape['verbatim'] = [];
  let key = '';
  let copied = 0;
  let nesting = 0;
  let hasStrings = false;
  let afterString = false;

  for (let at = 0, end: number; at < sql.length; at = end) {
    const char = sql[at];
    end = at + 1;
    if (char <= ' ') continue;
    let kind: LiteralKind | undefined;
    let isString = false;

    if (char === "'") {
      // Two strings in a row are one constant.
      if (afterString) return undefined;
      end = quotedEnd(sql, at, false);
      kind = 'string';
      isString = true;
    } else if (char === '"') {
      end = quotedEnd(sql, at, false);
      if (end - at > MAX_IDENTIFIER_BYTES + 2) return undefined;
    } else if (isDigit(char) || (char === '.' && isDigit(sql[end]))) {
      end = matchEnd(NUMBER, sql, at);
      const tail = matchEnd(NUMBER_TAIL, sql, end);
      if (tail < 0) kind = numberKind(sql.slice(at, end));
      else end = tail;
    } else if (char === '$') {
      const tagEnd = matchEnd(DOLLAR_QUOTE, sql, at);
      isString = tagEnd >= 0;
      end = isString ? endAfter(sql, sql.slice(at, tagEnd), tagEnd) : matchEnd(PARAMETER, sql, at);
    } else if (char === '-' && sql[end] === '-') {
      end = matchEnd(LINE_COMMENT, sql, at);
      kind = 'comment';
    } else if (char === '/' && sql[end] === '*') {
      end = blockCommentEnd(sql, at);
      kind = 'comment';
    } else if (char === '(' || char === '[') {
      if (++nesting > MAX_NESTING) return undefined;
    } else if (char === ')' || char === ']') {
      nesting--;
    } else if (char >= 'A') {
      end = Math.max(end, matchEnd(WORD, sql, at));
      if (end - at > MAX_IDENTIFIER_BYTES) return undefined;
      if (end === at + 1 && 'uU'.includes(char) && sql[end] === '&') return undefined;
      isString = end === at + 1 && sql[end] === "'" && 'eEbBxXnN'.includes(char);
      if (isString) end = quotedEnd(sql, end, 'eE'.includes(char));
    }

    if (end < 0) return undefined;
    if (kind !== 'comment') afterString = isString;
    hasStrings ||= isString;
    if (kind !== undefined) {
      literals.push({ kind, start: at, text: sql.slice(at, end) });
      key += `${sql.slice(copied, at)}\0${kind}\0`;
      copied = end;
    } else if (isString || isDigit(char)) {
      verbatim.push({ start: at, text: sql.slice(at, end) });
    }
  }
  return { sql, key: key + sql.slice(copied), literals, hasStrings, verbatim };
}

/** The value of a `string` literal. */
export function stringValue(literal: Literal): string {
  return literal.text.slice(1, -1).replaceAll("''", "'");
}

/** The SQL with a `?` for each constant and without comments, fit for logs and for counting statements. */
export function withoutValues({ sql, literals, verbatim }: Shape): string {
  let text = '';
  let copied = 0;
  for (const constant of [...literals, ...verbatim].sort((a, b) => a.start - b.start)) {
    text += sql.slice(copied, constant.start) + ('kind' in constant && constant.kind === 'comment' ? ' ' : '?');
    copied = constant.start + constant.text.length;
  }
  return (text + sql.slice(copied)).replace(/[ \t\r\n]+/g, ' ').replace(/^ | $/g, '');
}

/**
 * Whether the meaning depends on when Postgres parses it, in a way that no reported setting shows: `'today'` on the
 * clock, `= NULL` on transform_null_equals, and `'{NULL}'` on array_nulls.
 */
export function isUnsteady({ sql, hasStrings }: Shape): boolean {
  if (/\bnull\b/i.test(sql) && /(?:=|\{)[\s(]*null\b|\bnull[\s)]*[=}]/i.test(sql)) return true;
  return hasStrings && /\b(?:now|today|tomorrow|yesterday)\b(?!"?\s*\()/i.test(sql);
}

function isDigit(char: string): boolean {
  return char >= '0' && char <= '9';
}

function numberKind(text: string): LiteralKind {
  if (/\D/.test(text) || text.length > 19) return 'numeric';
  if (Number(text) < 2 ** 31) return 'int4';
  return BigInt(text) < 2n ** 63n ? 'int8' : 'numeric';
}

/** Each of the following returns the offset just past a token, or -1. */
function matchEnd(pattern: RegExp, sql: string, at: number): number {
  pattern.lastIndex = at;
  return pattern.test(sql) ? pattern.lastIndex : -1;
}

function endAfter(sql: string, closer: string, from: number): number {
  const at = sql.indexOf(closer, from);
  return at < 0 ? -1 : at + closer.length;
}

function quotedEnd(sql: string, opening: number, backslashes: boolean): number {
  const quote = sql[opening];
  for (let at = opening + 1; at < sql.length; at++) {
    if (backslashes && sql[at] === '\\') at++;
    else if (sql[at] === quote && sql[++at] !== quote) return at;
  }
  return -1;
}

function blockCommentEnd(sql: string, opening: number): number {
  for (let at = opening, depth = 0; at < sql.length; at++) {
    const step = sql.startsWith('/*', at) ? 1 : sql.startsWith('*/', at) ? -1 : 0;
    if (step === 0) continue;
    at++;
    depth += step;
    if (depth === 0) return at + 1;
  }
  return -1;
}
