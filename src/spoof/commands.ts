/** Recognises the statements that are Tidbit's own. All of them are valid Postgres grammar. */
import type { AlterTableStmt, IndexStmt, Node, RangeVar, RawStmt, VariableSetStmt } from 'libpg-query';
import { parse } from './parser.js';
import { writtenName } from './relation.js';
import { shapeOf } from './shape.js';
import { Source, type Span } from './source.js';
import { as, nameParts } from './syntax.js';
import { fromBytes } from './text.js';

export const MODES = ['auto', 'off', 'force', 'require'] as const;
export type Mode = (typeof MODES)[number];

export interface IndexName {
  schema?: string;
  name: string;
}

export interface IndexKey {
  /** A column's name, or SQL. */
  text: string;
  isExpression: boolean;
}

export type Command =
  | { kind: 'create'; name?: string; table: string; keys: IndexKey[]; ifNotExists: boolean; concurrently: boolean }
  | { kind: 'drop'; indexes: IndexName[]; missingOk: boolean; cascade: boolean }
  | { kind: 'reindex'; index: IndexName; concurrently: boolean }
  | { kind: 'rename'; index: IndexName; newName: string; missingOk: boolean }
  | { kind: 'pause'; index: IndexName; paused: boolean; missingOk: boolean }
  | { kind: 'show'; topic: string }
  | { kind: 'explain'; sql: string }
  | { kind: 'invalid'; code: string; message: string; hint?: string };

/** One statement of a query string. */
export interface ScriptStatement extends Span {
  command?: Command;
}

/**
 * The statements of a query string, if any of them is a command. `isIndex` says whether a Tidbit index may have a
 * name; the server decides whether the name means that index.
 */
export function readScript(sql: string, isIndex: (name: string) => boolean): ScriptStatement[] | undefined {
  const named = new Set<string | undefined>();
  const statements = parse(sql)?.map((raw): ScriptStatement => {
    const span = spanOf(raw, sql);
    const command = raw.stmt && commandOf(raw.stmt, (name) => named.has(name) || isIndex(name), sql, span);
    if (command?.kind === 'create') named.add(command.name);
    if (command?.kind === 'rename') named.add(command.newName);
    return { ...span, command };
  });
  return statements?.some(({ command }) => command) ? statements : undefined;
}

function spanOf({ stmt_location: start = 0, stmt_len: length }: RawStmt, sql: string): Span {
  return { start, end: length ? start + length : sql.length };
}

function commandOf(node: Node, isIndex: (name: string) => boolean, sql: string, span: Span): Command | undefined {
  const ours = (range: RangeVar | undefined): IndexName | undefined =>
    range?.relname !== undefined && isIndex(range.relname)
      ? { schema: range.schemaname, name: range.relname }
      : undefined;

  if ('IndexStmt' in node) {
    return node.IndexStmt.accessMethod === 'tidbit' ? createCommand(sql.slice(span.start, span.end)) : undefined;
  }
  if ('DropStmt' in node && node.DropStmt.removeType === 'OBJECT_INDEX') {
    const { objects = [], missing_ok: missingOk = false, behavior } = node.DropStmt;
    const names = objects.map((object) => nameParts(as('List', object)?.items));
    const indexes = names.map((parts) => ({ schema: parts.at(-2), name: parts.at(-1) ?? '' }));
    const cascade = behavior === 'DROP_CASCADE';
    return indexes.some(({ name }) => isIndex(name)) ? { kind: 'drop', indexes, missingOk, cascade } : undefined;
  }
  if ('ReindexStmt' in node && node.ReindexStmt.kind === 'REINDEX_OBJECT_INDEX') {
    const index = ours(node.ReindexStmt.relation);
    const concurrently = node.ReindexStmt.params?.some((param) => as('DefElem', param)?.defname === 'concurrently');
    return index && { kind: 'reindex', index, concurrently: concurrently ?? false };
  }
  if ('RenameStmt' in node && node.RenameStmt.renameType === 'OBJECT_INDEX') {
    const { relation, newname: newName = '', missing_ok: missingOk = false } = node.RenameStmt;
    const index = ours(relation);
    return index && { kind: 'rename', index, newName, missingOk };
  }
  if ('AlterTableStmt' in node && node.AlterTableStmt.objtype === 'OBJECT_INDEX') {
    const index = ours(node.AlterTableStmt.relation);
    return index && pauseCommand(node.AlterTableStmt, index);
  }
  if ('VariableSetStmt' in node) return checkSetting(node.VariableSetStmt);
  if ('VariableShowStmt' in node) {
    const [prefix, topic] = (node.VariableShowStmt.name ?? '').toLowerCase().split(/\.(.*)/);
    return prefix === 'tidbit' && topic ? { kind: 'show', topic } : undefined;
  }
  const options = (as('ExplainStmt', node)?.options ?? []).map((option) => as('DefElem', option)?.defname);
  return options.includes('tidbit') ? explainCommand(sql.slice(span.start, span.end), options.length) : undefined;
}

/** Parses one statement again by itself, so that its text can be cut up even if the whole script is huge. */
function sourceOf(sql: string): { node?: Node; source?: Source } {
  const shape = shapeOf(sql);
  const node = parse(sql)?.[0].stmt;
  return { node, source: shape && new Source(shape, node) };
}

function createCommand(sql: string): Command {
  const { node, source } = sourceOf(sql);
  const statement: IndexStmt = as('IndexStmt', node) ?? {};
  const elements = (statement.indexParams ?? []).flatMap((param) => as('IndexElem', param) ?? []);
  const features = {
    'unique indexes': statement.unique,
    'partial indexes': statement.whereClause,
    'included columns': statement.indexIncludingParams,
    'storage parameters': statement.options,
    tablespaces: statement.tableSpace,
    ONLY: !statement.relation?.inh,
    'operator classes': elements.some(({ opclass }) => opclass),
    'COLLATE outside parentheses': elements.some(({ collation }) => collation),
    'this spelling of an expression': !source && elements.some(({ expr }) => expr),
  };
  const [unsupported] = Object.entries(features).find(([, used]) => used) ?? [];
  if (unsupported) return invalid('0A000', `access method "tidbit" does not support ${unsupported}`);

  const keys = elements.map(({ name = '', expr }): IndexKey => {
    const span = expr && source?.spanOf(expr);
    return { text: span ? fromBytes(sql.slice(span.start, span.end)) : name, isExpression: span !== undefined };
  });
  return {
    kind: 'create',
    name: statement.idxname,
    table: writtenName(statement.relation ?? {}),
    keys,
    ifNotExists: statement.if_not_exists ?? false,
    concurrently: statement.concurrent ?? false,
  };
}

function pauseCommand(
  { cmds = [], missing_ok: missingOk = false }: AlterTableStmt,
  index: IndexName,
): Command | undefined {
  const { subtype, def } = as('AlterTableCmd', cmds[0]) ?? {};
  const options = (as('List', def)?.items ?? []).flatMap((item) => as('DefElem', item) ?? []);
  const option = options.find(({ defname }) => defname === 'paused');
  if (option === undefined) return undefined;
  if (cmds.length > 1 || options.length > 1)
    return invalid('22023', '"paused" is the only parameter of a Tidbit index');

  const { arg } = option;
  const word = as('String', arg)?.sval ?? nameParts(as('TypeName', arg)?.names).at(0);
  const text = arg === undefined ? 'true' : (word ?? String(as('Integer', arg)?.ival ?? 0));
  const paused = /^(?:true|on|yes|1)$/i.test(text);
  if (!paused && !/^(?:false|off|no|0)$/i.test(text)) {
    return invalid('22023', `invalid value for boolean option "paused": ${text}`);
  }
  return { kind: 'pause', index, paused: paused && subtype === 'AT_SetRelOptions', missingOk };
}

/** The server keeps `tidbit.mode` like any custom setting, but takes any value for it. */
function checkSetting({ kind, name = '', args = [] }: VariableSetStmt): Command | undefined {
  if (kind !== 'VAR_SET_VALUE' || name.toLowerCase() !== 'tidbit.mode') return undefined;
  const texts = args.map((arg) => {
    const { sval, fval, ival } = as('A_Const', arg) ?? {};
    return sval ? (sval.sval ?? '') : (fval?.fval ?? String(ival?.ival ?? 0));
  });
  const value = texts.join(', ');
  if (MODES.some((mode) => mode === value.toLowerCase())) return undefined;
  const message = `invalid value for parameter "tidbit.mode": "${value}"`;
  return invalid('22023', message, `Available values: ${MODES.join(', ')}.`);
}

function explainCommand(sql: string, options: number): Command {
  if (options > 1) return invalid('22023', 'EXPLAIN option TIDBIT cannot be combined with other options');
  const span = sourceOf(sql).source?.spanOfFirstParentheses();
  return span
    ? { kind: 'explain', sql: sql.slice(span.end + 1) }
    : invalid('54001', 'statement is too complex to analyse');
}

function invalid(code: string, message: string, hint?: string): Command {
  return { kind: 'invalid', code, message, hint };
}
