/** The first look at a statement, which needs no catalog: whether it is a plain read, and of which names. */
import type { Node, RangeVar, SelectStmt } from 'libpg-query';
import type { Functions } from './functions.js';
import { parse } from './parser.js';
import type { Reason } from './reason.js';
import { writtenName } from './relation.js';
import { allSelects, as, findAll, kindOf, nameParts, walk } from './syntax.js';

export interface TableName {
  /** Quoted for `to_regclass`. */
  written: string;
  schema?: string;
  name: string;
}

export interface Outline {
  /** Where the rows go: to the client, to a cursor, or into COPY's stream. */
  form: 'select' | 'cursor' | 'copy';
  /** The cursor's name. */
  cursor?: string;
  /** It is declared WITH HOLD. */
  held: boolean;
  tables: TableName[];
  /** Set if the statement is a SELECT that must not be rewritten. */
  refusal?: Reason;
  /** The highest parameter number. */
  parameters: number;
  /** Running it again, or not to its end, leaves no trace. */
  repeatable: boolean;
  /** Unless it reads a view, it neither changes nor reads the state of its transaction, so it could have run in one of its own. */
  detached: boolean;
}

export interface ParsedSelect {
  tree: Node;
  select: SelectStmt;
  form: Outline['form'];
  held: boolean;
  /** Whether a name may mean a CTE. Scopes are not followed: any CTE of the statement counts. */
  isCte: (range: RangeVar) => boolean;
}

const CURSOR_OPT_HOLD = 0x20;

/** Functions that would tell that the statement was rewritten, or that it ran under a savepoint. */
const INTROSPECTION = new Set(['current_query', 'pg_export_snapshot', 'set_config']);

export function parseSelect(sql: string): ParsedSelect | Reason {
  const statements = parse(sql);
  if (statements === undefined) return 'invalid-statement';
  const selects = statements.map(({ stmt }) => selectOf(stmt)).filter((parsed) => parsed !== undefined);
  if (selects.length === 0) return 'not-a-select';
  return statements.length > 1 ? 'multiple-statements' : selects[0];
}

function selectOf(tree: Node | undefined): ParsedSelect | undefined {
  const cursor = as('DeclareCursorStmt', tree);
  const copy = as('CopyStmt', tree);
  const select = as('SelectStmt', cursor?.query ?? copy?.query ?? tree);
  if (tree === undefined || select === undefined) return undefined;

  let writes = allSelects(tree).some(({ intoClause }) => intoClause);
  walk(select, (node) => {
    writes ||= kindOf(node).endsWith('Stmt') && !('SelectStmt' in node);
  });
  // COPY to a file or a program on the server cannot be taken back.
  if (writes || copy?.filename !== undefined) return undefined;

  const held = ((cursor?.options ?? 0) & CURSOR_OPT_HOLD) !== 0;
  const ctes = new Set(findAll('CommonTableExpr', tree).map(({ ctename }) => ctename));
  const isCte = ({ schemaname, relname }: RangeVar): boolean => schemaname === undefined && ctes.has(relname);
  return { tree, select, form: cursor ? 'cursor' : copy ? 'copy' : 'select', held, isCte };
}

export function outlineOf({ tree, form, held, isCte }: ParsedSelect, functions: Functions): Outline {
  const ranges = findAll('RangeVar', tree).filter((range) => !isCte(range));
  const tables = new Map<string, TableName>();
  for (const range of ranges) {
    const written = writtenName(range);
    tables.set(written, { written, schema: range.schemaname, name: range.relname ?? '' });
  }

  const calls = findAll('FuncCall', tree);
  const volatilities = calls.map((call) => (functions.groupFunction(call) ? 'immutable' : functions.ofCall(call)));
  const locks = findAll('LockingClause', tree).length > 0;
  const introspects = calls.some(({ funcname }) => INTROSPECTION.has(nameParts(funcname).at(-1) ?? ''));
  const readsClock = findAll('SQLValueFunction', tree).length > 0 || volatilities.includes('stable');
  const repeatable = !volatilities.includes('unknown');
  return {
    form,
    held,
    cursor: as('DeclareCursorStmt', tree)?.portalname,
    tables: [...tables.values()],
    refusal: locks ? 'row-locks' : introspects ? 'unsupported-shape' : undefined,
    parameters: findAll('ParamRef', tree).reduce((most, { number = 0 }) => Math.max(most, number), 0),
    repeatable,
    detached: repeatable && !readsClock && !locks && form === 'select',
  };
}
