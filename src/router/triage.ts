/** The first look at a statement's text. Most statements get no further, so it must cost next to nothing. */
import { readScript, type Command, type ScriptStatement } from '../spoof/commands.js';
import type { Outline } from '../spoof/outline.js';
import { TooComplexError } from '../spoof/parser.js';
import type { Reason } from '../spoof/reason.js';
import { shapeOf, type Shape } from '../spoof/shape.js';
import { isAscii, isValidUtf8 } from '../spoof/text.js';
import type { Catalog } from './catalog.js';
import { passed, type Outcome } from './outcome.js';
import type { ReportedSettings } from './session/reported-settings.js';

/** A SELECT that names a table with a Tidbit index, or one of the same name. */
export interface Candidate {
  kind: 'candidate';
  shape: Shape;
  outline: Outline;
}

export type Triage =
  /** Nothing for Tidbit. */
  | { kind: 'plain'; outcome: Outcome }
  /** A SELECT that seems to read an indexed table, and cannot be analysed. */
  | { kind: 'opaque'; reason: Reason }
  | Candidate
  /** It holds at least one of Tidbit's own statements. */
  | { kind: 'script'; statements: ScriptStatement[] };

const UNRELATED: Triage = { kind: 'plain', outcome: passed('no-indexed-table') };
const NOT_A_SELECT: Triage = { kind: 'plain', outcome: passed('not-a-select') };
const INVALID: Triage = { kind: 'plain', outcome: passed('invalid-statement') };

const MAX_SCRIPT_BYTES = 4 * 1024 * 1024;
const COMMAND_HINT = /tidbit|index/i;
const NAMES_TIDBIT = /\b(?:using|show|set|explain)\b[^;]{0,200}?\btidbit\b/i;
const NAMES_INDEX = /\b(?:drop|alter|reindex)\b[^;]{0,200}?\bindex\b/i;
const PLAIN_WRITE = /^\s*(?:insert|update|delete|merge)\b[^;]*(?:;\s*)?$/i;
const SELECTS = /\b(?:select|table)\b/i;
const STARTS_AS_SELECT = /^[\s(]*(?:select|table)\b/i;

export function triage(sql: string, catalog: Catalog | undefined, settings: ReportedSettings): Triage {
  if (catalog === undefined) return UNRELATED;
  const statements = COMMAND_HINT.test(sql) ? commandsIn(sql, catalog, settings) : undefined;
  if (statements) return { kind: 'script', statements };
  if (!catalog.mayNameTable(sql)) return UNRELATED;
  if (PLAIN_WRITE.test(sql) || !SELECTS.test(sql)) return NOT_A_SELECT;

  const unreadable = !settings.isUtf8 || !isValidUtf8(sql) ? 'encoding' : lexesOddly(sql, settings) && 'settings';
  const shape = unreadable ? undefined : shapeOf(sql);
  const outline = shape ? catalog.analyser.outline(shape) : unreadable || 'too-complex';
  if (typeof outline !== 'string') {
    return shape && outline.tables.some((table) => catalog.mayBeIndexed(table))
      ? { kind: 'candidate', shape, outline }
      : UNRELATED;
  }
  if (outline === 'not-a-select') return NOT_A_SELECT;
  if (outline === 'invalid-statement') return INVALID;
  const isSelect = outline === 'multiple-statements' || STARTS_AS_SELECT.test(sql);
  return isSelect ? { kind: 'opaque', reason: outline } : { kind: 'plain', outcome: passed(outline) };
}

/** The command, if the statement is one and stands alone. */
export function soleCommand(statement: Triage | undefined): Command | undefined {
  return statement?.kind === 'script' && statement.statements.length === 1
    ? statement.statements[0].command
    : undefined;
}

function commandsIn(sql: string, catalog: Catalog, settings: ReportedSettings): ScriptStatement[] | undefined {
  if (sql.length > MAX_SCRIPT_BYTES) return undefined;
  if (!NAMES_TIDBIT.test(sql) && !(catalog.hasIndexes && NAMES_INDEX.test(sql))) return undefined;
  if (lexesOddly(sql, settings) || !(settings.isUtf8 ? isValidUtf8(sql) : isAscii(sql))) return undefined;
  try {
    return readScript(sql, catalog.isIndexName);
  } catch (error) {
    if (error instanceof TooComplexError) return undefined;
    throw error;
  }
}

/** The parser takes a backslash in a string for itself, and the server may not. */
function lexesOddly(sql: string, settings: ReportedSettings): boolean {
  return !settings.standardStrings && sql.includes('\\');
}
