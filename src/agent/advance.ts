/** The two transactions that make a generation: a refresh of its predecessor, and a build. */
import type { RowBatch } from '../engine/row-batch.js';
import { MemoryLimitError, type Store } from '../engine/store.js';
import { type TableEditor, TableState } from '../engine/table-state.js';
import { decodeTids } from '../types/tid.js';
import type { GenerationId } from './catalog.js';
import { canReuse, fingerprintOf, keptParts } from './fingerprint.js';
import { Generation } from './generation.js';
import { heartbeat } from './janitor.js';
import { type Layout, readLayout } from './layout.js';
import type { GenerationRow, Ledger } from './ledger.js';
import type { ProxyId } from './messages.js';
import { arrayLiteral, LONG_SILENCE_MS, type Session } from './session.js';
import { Setback } from './setback.js';
import { checkSources } from './statements.js';
import { TableReader } from './table-reader.js';
import type { Part, TableShape } from './table-shape.js';

/** A larger backlog is left to a build, so that it does not hold up other tables' refreshes. */
export const REFRESH_MARKS = 10_000;
/** Applying a mark costs about as much as loading this many rows. */
const ROWS_PER_MARK = 4;
/** A backlog has to fit in memory. */
const CATCH_UP_MARKS = 2_000_000;
/** A refresh starts no further merge after this long. */
const COMPACTION_MS = 5;

export interface Workshop {
  proxy: ProxyId;
  store: Store;
  ledger: Ledger;
}

/** What `tidbit.changes` returns. */
interface Changes {
  /** Whether the stamp has. */
  moved: boolean;
  marks: number;
  parts: Record<number, string> | null;
}

/** What a build has before it reads the table: the parts that it keeps, and the ctids that have changed in them. */
export interface Start {
  layout: Layout;
  editor: TableEditor;
  kept: Part[];
  marked: Map<Part, Float64Array>;
}

export interface BuildPlan {
  /** As last seen. */
  shape: TableShape;
  probe: boolean;
  /** The generation to start from, if it turns out to be of use. It is asked for once, and must be retained. */
  base(): Generation | undefined;
  /** Asked if there is no base, in the build's transaction. */
  restore(session: Session, layout: Layout): Promise<Start | undefined> | undefined;
  /** Called before whole parts are loaded, and may throw. `pages` is their size. */
  onLoad(layout: Layout, pages: number, reusing: boolean): void;
  onProgress(rows: number, fraction: number): void;
}

/** Applies the marks that `base` has not seen. Resolves to `undefined` if it would take a build. */
export async function refresh(
  workshop: Workshop,
  session: Session,
  base: Generation,
  /** Set if the catalog is known to have changed in ways that the stamp does not show. */
  reshaped: TableShape | undefined,
): Promise<Generation | undefined> {
  const readAt = performance.now();
  const shape = reshaped ?? base.layout.shape;
  const [{ changes, pages }] = await session.begin<{ changes: Changes | null; pages: number }>(
    'REPEATABLE READ',
    `${lock(shape)}, tidbit.changes('${base.row.id}', ${REFRESH_MARKS}), tidbit.pages(${oidsOf(shape.parts)}),
      tidbit.check_planning(${arrayLiteral([shape.oid, ...shape.members])});
    SET LOCAL enable_seqscan = off`,
  );
  if (!changes?.parts) return undefined;

  let { layout } = base;
  if (changes.moved || reshaped) {
    layout = await readLayout(session, { table: shape.oid, readAt, like: layout });
    const before = fingerprintOf(base.layout);
    if (!canReuse(before, layout) || keptParts(before, layout).length < layout.shape.parts.length) return undefined;
  }

  const editor = editKeeping(base, layout.shape.parts);
  try {
    const reader = new TableReader(session, layout, editor);
    await reader.reread(markedCtids(changes, layout.shape.parts));
    compact(editor, COMPACTION_MS);
    return await publish(workshop, session, { anchor: base.row, layout, editor, reader, pages });
  } finally {
    editor.abort();
  }
}

/**
 * Makes a generation for the definitions as they are now. It keeps the parts of its base that are still good, unless
 * their backlog would cost more than loading them. Resolves to a bare layout if every index is refused.
 */
export async function build(workshop: Workshop, session: Session, plan: BuildPlan): Promise<Generation | Layout> {
  const { proxy, ledger } = workshop;
  const { shape, probe } = plan;
  const placeholder = ledger.open();
  let editor: TableEditor | undefined;
  try {
    const [{ reserved }] = await session.call<{ reserved: boolean }>(`${heartbeat(proxy)};
      SELECT tidbit.reserve(
        '${placeholder.id}', '${proxy}', ${placeholder.serial}, ${shape.oid}, ${oidsOf(shape.parts)}) AS reserved`);
    if (!reserved) throw new Setback('obstacle', 'marks have overflowed; waiting for their writers to finish');

    const start = await startBuild(workshop, session, plan, { table: shape.oid, readAt: performance.now(), probe });
    const { layout, kept, marked } = start;
    editor = start.editor;
    if (layout.columns.length === 0) return layout;

    const missing = layout.shape.parts.filter((part) => !kept.includes(part));
    const [{ pages, missingPages }] = await session.query<{ pages: number; missingPages: number }>(`
      SELECT tidbit.pages(${oidsOf(layout.shape.parts)}), tidbit.pages(${oidsOf(missing)}) AS "missingPages";
      SET LOCAL enable_seqscan = off`);
    if (missing.length > 0) plan.onLoad(layout, missingPages, kept.length > 0);

    const reader = new TableReader(session, layout, editor, progressMeter(plan, missing, missingPages));
    await reader.reread(marked);
    await session.query('SET LOCAL enable_seqscan = on');
    await reader.load(missing);
    compact(editor, COMPACTION_MS * 20);
    return await publish(workshop, session, { anchor: placeholder, layout, editor, reader, pages });
  } finally {
    editor?.abort();
    placeholder.release();
  }
}

/** Opens a build's transaction, and settles what it can keep. The base is let go of before the long part begins. */
async function startBuild(
  { store }: Workshop,
  session: Session,
  plan: BuildPlan,
  request: { table: number; readAt: number; probe: boolean },
): Promise<Start> {
  const base = plan.base();
  try {
    await session.begin('REPEATABLE READ', lock(plan.shape));
    const layout = await readLayout(session, request);
    const reserved = new Set(plan.shape.parts.map(({ oid }) => oid));
    if (!layout.shape.parts.every(({ oid }) => reserved.has(oid))) throw new Setback('raced', 'partitions changed');

    if (base) {
      const before = fingerprintOf(base.layout);
      const kept = canReuse(before, layout) ? keptParts(before, layout) : [];
      const marked = kept.length > 0 && (await backlogOf(session, base.row.id, base.state.rows, kept));
      if (marked) return { layout, kept, marked, editor: editKeeping(base, kept) };
    }
    const restored = base ? undefined : await plan.restore(session, layout);
    return restored ?? { layout, editor: emptyEditor(store, layout), kept: [], marked: new Map() };
  } finally {
    base?.release();
  }
}

/** The ctids that a generation of `rows` rows lacks, unless it is void or loading would be cheaper. */
export async function backlogOf(
  session: Session,
  generation: GenerationId,
  rows: number,
  parts: readonly Part[],
): Promise<Map<Part, Float64Array> | undefined> {
  const most = Math.min(Math.max(Math.floor(rows / ROWS_PER_MARK), REFRESH_MARKS), CATCH_UP_MARKS);
  const [{ changes }] = await session.query<{ changes: Changes | null }>(
    `SELECT tidbit.changes('${generation}', ${most})`,
    LONG_SILENCE_MS,
  );
  return changes?.parts ? markedCtids(changes, parts) : undefined;
}

export function emptyEditor(store: Store, { columns }: Layout): TableEditor {
  const storages = columns.map(({ type }) => type.storage);
  const empty = TableState.empty(store, storages);
  const editor = empty.edit();
  empty.release();
  return editor;
}

/** Locks before the snapshot is taken, since a rewrite in between would hide rows from it. Starts a select list. */
function lock({ sql, oid }: TableShape): string {
  return `LOCK TABLE ${sql} IN ACCESS SHARE MODE; SELECT ${checkSources(new Map([[sql, oid]]))}`;
}

async function publish(
  { ledger }: Workshop,
  session: Session,
  draft: { anchor: GenerationRow; layout: Layout; editor: TableEditor; reader: TableReader; pages: number },
): Promise<Generation> {
  const { anchor, layout, editor, reader, pages } = draft;
  const state = editor.commit();
  const generation = new Generation(ledger.open(), state, layout, pages);
  const { id, serial } = generation.row;
  try {
    await session.commit(`SELECT ${checkSources(reader.sources)}, tidbit.publish(
      '${id}', ${serial}, '${anchor.id}', ${oidsOf(layout.shape.parts)}, ${layout.watch}, ${layout.stamp})`);
    return generation;
  } catch (error) {
    generation.release();
    throw error;
  }
}

function editKeeping(base: Generation, parts: readonly Part[]): TableEditor {
  const kept = new Set(parts.map(({ oid }) => oid));
  const editor = base.state.edit();
  for (const { oid } of base.layout.shape.parts) if (!kept.has(oid)) editor.dropPart(oid);
  return editor;
}

function markedCtids(changes: Changes, parts: readonly Part[]): Map<Part, Float64Array> {
  const marked = new Map<Part, Float64Array>();
  for (const part of parts) {
    const encoded = changes.parts?.[part.oid];
    if (encoded) marked.set(part, decodeTids(Buffer.from(encoded, 'base64')));
  }
  return marked;
}

function compact(editor: TableEditor, budgetMs: number): void {
  const deadline = performance.now() + budgetMs;
  try {
    while (editor.compact() && performance.now() < deadline);
  } catch (error) {
    // The index is right without the merge.
    if (!(error instanceof MemoryLimitError)) throw error;
  }
}

/** A scan goes through its blocks in order, so the last ctid of each batch tells how far it is. */
function progressMeter(plan: BuildPlan, parts: Part[], pages: number): (part: number, batch: RowBatch) => void {
  const reached = new Map(parts.map(({ oid }) => [oid, 0]));
  let rows = 0;
  let blocks = 0;
  return (part, batch) => {
    const before = reached.get(part);
    if (before === undefined) return;
    const block = Math.floor(batch.ctids[batch.rows - 1] / 65536) + 1;
    reached.set(part, block);
    rows += batch.rows;
    blocks += block - before;
    plan.onProgress(rows, Math.min(blocks / pages, 1));
  };
}

function oidsOf(parts: readonly Part[]): string {
  return arrayLiteral(parts.map(({ oid }) => oid));
}
