import { MemoryLimitError, type Store } from '../../engine/store.js';
import { CorruptGroupError } from '../../engine/table-state.js';
import { backlogOf, emptyEditor, type Start } from '../advance.js';
import { canReuse, keptParts } from '../fingerprint.js';
import type { Layout } from '../layout.js';
import type { Session } from '../session.js';
import { formatBytes } from '../setback.js';
import { CheckpointError, type Manifest } from './manifest.js';
import type { TableFiles } from './table-files.js';

/** The server ends a transaction that stays idle for long. */
const PING_MS = 5000;
/** What `tidbit.origin` consists of. */
const ORIGIN = ['cluster', 'timeline', 'database'];

/**
 * Starts a build from a table's checkpoint, within the build's transaction. That snapshot sees the checkpoint's row,
 * and therefore every mark that it lacks. Throws a `CheckpointError` if there is one that cannot be used.
 */
export async function restore(
  store: Store,
  files: TableFiles,
  session: Session,
  layout: Layout,
  onProgress: (rows: number, fraction: number) => void,
): Promise<Start | undefined> {
  const manifest = await files.readManifest();
  if (!manifest) return undefined;
  await authenticate(manifest, session, layout.shape.oid);

  const { rows, fingerprint, groups } = manifest.contents();
  const kept = canReuse(fingerprint, layout) ? keptParts(fingerprint, layout) : [];
  if (kept.length === 0) throw new CheckpointError('outdated', 'the table or its indexes have changed');
  const marked = await backlogOf(session, manifest.id, rows, kept);
  if (!marked) throw new CheckpointError('too old', 'so much has been written since that a build is quicker');

  const parts = new Set(kept.map(({ oid }) => oid));
  const wanted = groups.filter(({ part }) => parts.has(part));
  const bytes = wanted.reduce((sum, { blob, live }) => sum + blob.bytes + (live?.bytes ?? 0), 0);
  const tooLarge = new CheckpointError('too large', `its ${formatBytes(bytes)} do not fit in max-memory`);
  if (store.usedBytes + bytes > store.maxBytes) throw tooLarge;

  const editor = emptyEditor(store, layout);
  try {
    let pinged = performance.now();
    for (const [done, group] of wanted.entries()) {
      onProgress(Math.round((rows * done) / groups.length), done / wanted.length);
      editor.restore(await files.readGroup(group));
      // On a session that has been closed to abort the build, this throws.
      if (session.usable && performance.now() - pinged < PING_MS) continue;
      await session.query('SELECT');
      pinged = performance.now();
    }
    return { layout, editor, kept, marked };
  } catch (error) {
    editor.abort();
    if (error instanceof CorruptGroupError) throw new CheckpointError('damaged', error.message);
    throw error instanceof MemoryLimitError ? tooLarge : error;
  }
}

async function authenticate(manifest: Manifest, session: Session, table: number): Promise<void> {
  const [{ origin, known }] = await session.query<{ origin: string; known: boolean }>(`
    SELECT tidbit.origin(), EXISTS (
      SELECT FROM tidbit.generation
      WHERE id = '${manifest.id}' AND relation = ${table} AND expires > clock_timestamp()
        AND overflow = (SELECT last_value FROM tidbit.overflow)) AS known`);
  const [theirs, ours] = [manifest.origin.split('/'), origin.split('/')];
  const other = ORIGIN.find((_, i) => theirs[i] !== ours[i]);
  if (other) throw new CheckpointError('foreign', `it was written for another ${other}`);
  if (!known) throw new CheckpointError('too old', 'the database does not know it, or no longer keeps its marks');
}
