/** Cuts a statement into tokens by its own dialect's rules for strings, names and comments. */
import { SqlError } from '../../wire/sql-error.js';

export const DIALECTS = ['mysql', 'transactsql', 'db2'] as const;
export type Dialect = (typeof DIALECTS)[number];

const MAX_TOKENS = 20_000;

/** A `word` is a keyword or a name without quotes. The text of a string or a quoted name has its escapes undone. */
export interface Token {
  kind: 'word' | 'quoted' | 'string' | 'number' | 'parameter' | 'symbol';
  text: string;
}

type Rule = [pattern: RegExp, read: (match: string[]) => Token | undefined];

const BACKSLASHES: Record<string, string> = { b: '\b', n: '\n', r: '\r', t: '\t', Z: '\x1a', '%': '\\%', _: '\\_' };

/** Text that ends at `close`, where a doubled one stands for itself. */
function enclosed(kind: Token['kind'], open: string, close: string): Rule {
  const body = `[^${close}]*(?:${close}${close}[^${close}]*)*`;
  const doubled = new RegExp(`(${close})${close}`, 'g');
  return [new RegExp(`${open}(${body})${close}`, 'iy'), ([, text]) => ({ kind, text: text.replace(doubled, '$1') })];
}

function mysqlString(quote: string): Rule {
  const plain = `[^${quote}\\\\]*`;
  const escape = `\\\\.|${quote}${quote}`;
  const undo = ([first, second]: string): string => {
    if (first + second === '\\0') throw unsupported('a zero byte');
    return first === quote ? quote : (BACKSLASHES[second] ?? second);
  };
  return [
    new RegExp(`${quote === "'" ? 'n?' : ''}${quote}(${plain}(?:(?:${escape})${plain})*)${quote}`, 'isy'),
    ([, text]) => ({ kind: 'string', text: text.replace(new RegExp(escape, 'gs'), undo) }),
  ];
}

const skip = (pattern: RegExp): Rule => [pattern, () => undefined];
const keep = (kind: Token['kind'], pattern: RegExp): Rule => [pattern, ([text]) => ({ kind, text })];
const refuse = (what: string, pattern: RegExp): Rule => [
  pattern,
  ([text]) => {
    throw unsupported(`${what} ${JSON.stringify(text)}`);
  },
];

const STANDARD: Rule[] = [skip(/--[^\n\r]*/y), enclosed('string', "n?'", "'"), enclosed('quoted', '"', '"')];
const OWN_RULES: Record<Dialect, Rule[]> = {
  mysql: [skip(/(?:#|--(?=\s|$))[^\n]*/y), mysqlString("'"), mysqlString('"'), enclosed('quoted', '`', '`')],
  transactsql: [
    ...STANDARD,
    enclosed('quoted', '\\[', '\\]'),
    [/@p(\d+)\b/iy, ([, number]) => ({ kind: 'parameter', text: `$${number}` })],
  ],
  db2: [...STANDARD, keep('symbol', /\|\|/y)],
};
const COMMON_RULES: Rule[] = [
  skip(/\s+/y),
  refuse('the literal prefix', /(?:[xbgu]|[gub]x|u&|_\w+)(?=')/iy),
  keep('word', /[\p{L}_][\p{L}\p{M}\p{N}_$]*/uy),
  keep('number', /(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?(?![\p{L}\p{N}_$.])/iuy),
  refuse('the number', /\d[\p{L}\p{N}_$.]*/uy),
  refuse('the variable', /[@:]+\w+/y),
  refuse('the operator', /<=>|<<|>>|->>?|\|\||&&|![<>]/y),
  keep('parameter', /\?/y),
  keep('symbol', /[<>!]=|<>|[=<>+\-*/%(),.;]/y),
];

export function scan(sql: string, dialect: Dialect): Token[] {
  const rules = [...OWN_RULES[dialect], ...COMMON_RULES];
  const tokens: Token[] = [];
  let parameters = 0;
  for (let at = 0; at < sql.length;) {
    if (sql.startsWith('/*', at)) {
      if (dialect === 'mysql' && sql[at + 2] === '!') throw unsupported('an executable comment');
      at = commentEnd(sql, at, dialect !== 'mysql');
      continue;
    }
    const { token, length } = readToken(sql, at, rules);
    at += length;
    if (token?.kind === 'parameter' && token.text === '?') token.text = `$${++parameters}`;
    if (token && tokens.push(token) > MAX_TOKENS) throw tooComplex(`has more than ${MAX_TOKENS} tokens`);
  }
  return tokens;
}

function readToken(sql: string, at: number, rules: Rule[]): { token?: Token; length: number } {
  for (const [pattern, read] of rules) {
    pattern.lastIndex = at;
    const match = pattern.exec(sql);
    if (match) return { token: read(match), length: match[0].length };
  }
  if (`'"`.includes(sql[at])) throw syntaxError(`the quote at character ${at + 1} is not closed`);
  throw unsupported(`the character ${JSON.stringify(sql[at])}`);
}

/** Where the block comment ends that starts at `start`. */
export function commentEnd(sql: string, start: number, nests: boolean): number {
  const marks = nests ? /\/\*|\*\//g : /\*\//g;
  marks.lastIndex = start + 2;
  for (let depth = 1; depth > 0;) {
    const [mark] = marks.exec(sql) ?? [];
    if (!mark) throw syntaxError('a comment is not closed');
    depth += mark === '/*' ? 1 : -1;
  }
  return marks.lastIndex;
}

export function unsupported(feature: string, hint?: string): SqlError {
  return new SqlError('0A000', `${feature} is not supported in this dialect`, { hint });
}

export function syntaxError(detail: string): SqlError {
  return new SqlError('42601', `syntax error: ${detail}`);
}

export function tooComplex(why: string): SqlError {
  return new SqlError('54001', `the statement ${why}`);
}
