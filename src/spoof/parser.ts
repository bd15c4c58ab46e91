/** Postgres's own grammar and scanner, through libpg-query. */
import { hasSqlDetails, loadModule, parseSync, scanSync, type Node, type RawStmt } from 'libpg-query';
import { fromBytes } from './text.js';

/** Trees are walked by recursion. */
const MAX_TREE_DEPTH = 400;

export interface Token {
  start: number;
  end: number;
  /** In lower case. */
  text: string;
}

/** The SQL is beyond what can be analysed. If `transient`, the same SQL may succeed later. */
export class TooComplexError extends Error {
  constructor(readonly transient = false) {
    super('statement is too complex to analyse');
  }
}

let ready = false;

export async function loadParser(): Promise<void> {
  await loadModule();
  ready = true;
}

/** The statements of the SQL, or `undefined` on a syntax error. */
export function parse(sql: string): RawStmt[] | undefined {
  const statements = guarded(() => parseSync(fromBytes(sql)).stmts ?? []);
  checkDepth(statements, 0);
  return statements;
}

export function parseExpression(sql: string): Node | undefined {
  const statement = parse(`SELECT (${sql}\n)`)?.[0]?.stmt;
  const target = statement && 'SelectStmt' in statement ? statement.SelectStmt.targetList?.[0] : undefined;
  return target && 'ResTarget' in target ? target.ResTarget.val : undefined;
}

/** The tokens of valid SQL, without its comments. */
export function tokenize(sql: string): Token[] {
  // Control characters are legal in strings and comments, but the library puts them in its JSON unescaped.
  // eslint-disable-next-line no-control-regex
  const printable = fromBytes(sql).replace(/[\x01-\x08\x0b\x0c\x0e-\x1f]/g, ' ');
  return (guarded(() => scanSync(printable).tokens) ?? [])
    .filter((token) => !token.tokenName.endsWith('_COMMENT'))
    .map(({ start, end, text }) => ({ start, end, text: text.toLowerCase() }));
}

function guarded<Result>(call: () => Result): Result | undefined {
  if (!ready) throw new TooComplexError(true);
  try {
    return call();
  } catch (error) {
    if (hasSqlDetails(error)) return undefined;
    // A stack overflow leaves the WebAssembly instance corrupt until the library has replaced it.
    ready = false;
    void loadParser();
    throw new TooComplexError();
  }
}

function checkDepth(value: unknown, depth: number): void {
  if (typeof value !== 'object' || value === null) return;
  if (depth > MAX_TREE_DEPTH) throw new TooComplexError();
  for (const child of Object.values(value)) checkDepth(child, depth + 1);
}
