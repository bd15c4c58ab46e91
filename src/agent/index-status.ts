import type { IndexStatus } from './catalog.js';
import type { Generation } from './generation.js';
import { covers, type Layout } from './layout.js';
import type { Setback } from './setback.js';
import { type Definition, type KeyDefinition, type TableShape, writtenForm } from './table-shape.js';

/** A build that is under way, or waiting for a connection. */
export interface Build {
  abort(why: string): void;
  /** When it got its connection, and what the definitions asked for then. */
  started?: number;
  demand?: string;
  /** It has found whole parts to load. */
  loading?: boolean;
  rows: number;
  progress: number;
}

export interface Circumstances {
  /** The generation that queries get. */
  serving?: Generation;
  built?: Layout;
  building?: Build;
  setback?: Setback;
  pending?: number;
  /** Why the table must not be used. */
  disabled?: string;
}

export function indexStatus(shape: TableShape, definition: Definition, circumstances: Circumstances): IndexStatus {
  const { serving, built, building, setback, pending = 0, disabled } = circumstances;
  const status: IndexStatus = {
    name: definition.name,
    schema: shape.schema,
    tableOid: shape.oid,
    table: shape.name,
    columns: definition.keys.map((key) => spell(key, serving?.layout)),
    state: 'stale',
    rows: 0,
    bytes: 0,
    pending: 0,
    detail: '',
  };

  if (definition.paused) return { ...status, detail: 'paused' };
  if (disabled !== undefined) return { ...status, state: 'failed', detail: disabled };
  if (serving && covers(serving.layout, definition)) {
    return { ...status, state: 'ready', rows: serving.state.rows, bytes: serving.state.bytes, pending };
  }
  if (shape.obstacle) return { ...status, detail: shape.obstacle };
  const verdict = built?.verdicts.get(definition.id);
  if (verdict?.refusal && verdict.build === definition.build) {
    return { ...status, state: 'failed', detail: verdict.refusal.message };
  }
  if (setback && !building?.loading) return { ...status, state: setback.state, detail: setback.message };
  const { rows = 0, progress = 0, loading } = building ?? {};
  const detail = loading ? `${Math.floor(progress * 100)}% loaded` : 'waiting to start';
  return { ...status, state: 'building', rows, progress, pending, detail };
}

function spell(key: KeyDefinition, layout: Layout | undefined): string {
  if (key.expression === null) return key.columns[0];
  const resolved = layout?.columns.find((column) => column.expression === key.expression);
  return writtenForm(key) ?? resolved?.facts.spellings?.[0] ?? key.expression;
}
