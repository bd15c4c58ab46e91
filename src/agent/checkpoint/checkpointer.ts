import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import type { Store } from '../../engine/store.js';
import type { Start } from '../advance.js';
import type { CheckpointResult } from '../catalog.js';
import { fingerprintOf } from '../fingerprint.js';
import type { Generation } from '../generation.js';
import type { Layout } from '../layout.js';
import type { DatabaseOptions, LogLevel } from '../messages.js';
import type { SessionPool } from '../session-pool.js';
import { literal, type Session } from '../session.js';
import { describeError } from '../setback.js';
import { DirectoryClaim, RENEW_MS } from './directory-claim.js';
import { unlessMissing } from './disk.js';
import { CheckpointError, Manifest } from './manifest.js';
import { restore } from './restore.js';
import { TableFiles } from './table-files.js';

const DEFAULT_INTERVAL_MS = 5 * 60_000;
const DEFAULT_RETENTION_MS = 7 * 86_400_000;
/** How long the row of a checkpoint is kept after it has been replaced, or if it was never finished. */
const GRACE_MS = 15 * 60_000;
/** A checkpoint comes early once catching up would take a good part of a build, but no sooner than this. */
const EARLY_MS = 10_000;
const EARLY_SHARE = 0.02;
const EARLY_CHANGES = 5000;

/** What checkpoints need of a table's keeper. */
export interface CheckpointSource {
  readonly name: string;
  /** The generation that queries get. */
  readonly serving: Generation | undefined;
  /** About how many rows it has taken in since it began, from marks and by loading. */
  readonly changes: number;
}

export interface CheckpointerContext {
  store: Store;
  pool: SessionPool;
  sources: ReadonlyMap<number, CheckpointSource>;
  log(level: LogLevel, fields: object, message: string): void;
}

interface TableRecord {
  files: TableFiles;
  /** When the last attempt was, and the source's `changes` then. */
  triedAt: number;
  changes: number;
  /** Each is logged once. */
  rejection?: string;
  failure?: string;
}

/** Writes and loads one database's checkpoints. Whatever changes the directory takes its turn in one queue. */
export class Checkpointer {
  private readonly directory: string;
  private readonly intervalMs: number;
  private readonly retentionMs: number;
  private readonly claim: DirectoryClaim;
  private readonly tables = new Map<number, TableRecord>();
  /** Tables whose checkpoints must never be loaded, and are not yet gone. */
  private readonly condemned = new Set<number>();
  private queue: Promise<unknown> = Promise.resolve();
  private claimedAt = -Infinity;
  private trouble: string | undefined;
  private closed = false;

  constructor(
    dataDir: string,
    { name, checkpointInterval, checkpointRetention }: DatabaseOptions,
    private readonly context: CheckpointerContext,
  ) {
    this.directory = join(dataDir, encodeURIComponent(name).replaceAll('.', '%2E'));
    this.intervalMs = checkpointInterval ?? DEFAULT_INTERVAL_MS;
    this.retentionMs = checkpointRetention ?? DEFAULT_RETENTION_MS;
    this.claim = new DirectoryClaim(this.directory);
  }

  /** The start of a build, if the table has a checkpoint that can be used. */
  async restore(
    session: Session,
    layout: Layout,
    onProgress: (rows: number, fraction: number) => void,
  ): Promise<Start | undefined> {
    const { oid, sql: table } = layout.shape;
    if (this.condemned.has(oid)) return undefined;
    const record = this.recordOf(oid);
    const began = performance.now();
    try {
      const start = await restore(this.context.store, record.files, session, layout, onProgress);
      const ms = Math.round(performance.now() - began);
      if (start) this.context.log('info', { table, directory: record.files.directory, ms }, 'checkpoint loaded');
      return start;
    } catch (error) {
      if (!(error instanceof CheckpointError)) throw error;
      const { kind, message: cause } = error;
      const level = cause === record.rejection ? 'debug' : kind === 'outdated' ? 'info' : 'warn';
      this.context.log(level, { table, cause }, `checkpoint is ${kind}, so the index is built afresh`);
      record.rejection = cause;
      return undefined;
    }
  }

  /** Does what is due. Call it about once a second, and only while `sources` has all the tables. */
  tick(): Promise<void> {
    return this.enqueue(async () => {
      if (this.closed) return;
      await this.removeCondemned();
      await this.tend();
      if (this.intervalMs === 0 || !this.claim.held) return;
      for (const [oid, source] of this.context.sources)
        if (this.isDue(oid, source)) await this.save(oid, source, false);
    });
  }

  /** @param backup whether the database is to keep these checkpoints even when newer ones have replaced them */
  saveAll(backup: boolean): Promise<CheckpointResult[]> {
    return this.enqueue(async () => {
      await this.removeCondemned();
      const results = [];
      for (const [oid, source] of this.context.sources) results.push(await this.save(oid, source, backup));
      return results;
    });
  }

  /** Makes sure that none of the table's checkpoints is ever loaded, not even from a copy. It never rejects. */
  condemn(table: number): Promise<void> {
    this.condemned.add(table);
    return this.enqueue(() => this.removeCondemned());
  }

  async close(): Promise<void> {
    this.closed = true;
    await this.enqueue(() => this.claim.release()).catch((error) => this.complain(error));
  }

  private isDue(oid: number, { serving, changes }: CheckpointSource): boolean {
    if (!serving) return false;
    const record = this.recordOf(oid);
    const age = performance.now() - record.triedAt;
    const many = Math.max(serving.state.rows * EARLY_SHARE, EARLY_CHANGES);
    return age >= this.intervalMs || (age >= EARLY_MS && changes - record.changes >= many);
  }

  private async save(oid: number, source: CheckpointSource, backup: boolean): Promise<CheckpointResult> {
    const result: CheckpointResult = { table: source.name, rows: 0, groups: 0, newGroups: 0, bytes: 0, ms: 0 };
    const generation = source.serving?.retain();
    if (!generation) return { ...result, problem: 'its index is not ready' };
    const record = Object.assign(this.recordOf(oid), { triedAt: performance.now(), changes: source.changes });
    try {
      Object.assign(result, await this.write(generation, record.files, backup));
      result.ms = Math.round(performance.now() - record.triedAt);
      this.context.log(result.bytes > 0 || record.failure ? 'info' : 'debug', result, 'checkpoint written');
      record.failure = record.rejection = undefined;
    } catch (error) {
      await record.files.removeDrafts().catch((failure) => this.complain(failure));
      result.problem = describeError(error);
      // The message of a system error may name a temporary file.
      const failure = (error as NodeJS.ErrnoException).code ?? result.problem;
      const fields = { table: source.name, directory: this.directory, cause: result.problem };
      const news = failure !== record.failure && !this.closed;
      this.context.log(news ? 'warn' : 'debug', fields, 'checkpoint not written; queries are not affected');
      record.failure = failure;
    } finally {
      generation.release();
    }
    return result;
  }

  /** The order is what makes it atomic: the pieces, then the row, then the manifest, and only then any removal. */
  private async write(generation: Generation, files: TableFiles, backup: boolean): Promise<Partial<CheckpointResult>> {
    const { pool } = this.context;
    const { row, state, layout } = generation;
    const check = (): void => {
      if (this.closed || this.condemned.has(layout.shape.oid)) throw new Error('the index has been withdrawn');
    };
    await this.claim.assert();
    const { groups, newGroups, bytes } = await files.writeGroups(state.groups(), check);

    const [{ origin }] = await pool.call<{ origin: string }>('SELECT tidbit.origin()');
    const { rows } = state;
    const manifest = Manifest.of(origin, { generation: row.id, rows, fingerprint: fingerprintOf(layout), groups });
    const grace = interval(Math.min(GRACE_MS, this.retentionMs));
    const [{ opened }] = await pool.call<{ opened: boolean }>(
      `SELECT tidbit.open_checkpoint('${manifest.id}', '${row.id}', ${grace}) AS opened`,
    );
    if (!opened) throw new Error('its index has to be built afresh');

    // Whatever cannot be read is simply overwritten.
    const replaced = await files.readManifest().catch(() => undefined);
    await this.claim.assert();
    check();
    if (replaced?.id !== manifest.id) await files.writeManifest(manifest);
    await pool.call(`SELECT tidbit.finish_checkpoint(
      '${manifest.id}', ${interval(this.retentionMs)}, ${backup}, ${replaced ? literal(replaced.id) : 'NULL'}, ${grace})`);
    await files.keepOnly(groups);
    return { rows, groups: groups.length, newGroups, bytes };
  }

  /** Renews the claim, and removes the checkpoints of tables that have no index any more. */
  private async tend(): Promise<void> {
    if (performance.now() - this.claimedAt < RENEW_MS) return;
    this.claimedAt = performance.now();
    try {
      await this.claim.assert();
      for (const name of (await readdir(this.directory).catch(unlessMissing)) ?? []) {
        if (!/^[1-9]\d*$/.test(name) || this.context.sources.has(Number(name))) continue;
        const { files } = this.recordOf(Number(name));
        this.tables.delete(Number(name));
        if (await files.remove()) {
          this.context.log('info', { directory: files.directory }, 'checkpoint removed: it is of no indexed table');
        }
      }
      if (this.trouble) this.context.log('info', { directory: this.directory }, 'data directory is usable again');
      this.trouble = undefined;
    } catch (error) {
      this.complain(error);
    }
  }

  /** The files go even if the database is away, and the rows even if the directory is unwritable. */
  private async removeCondemned(): Promise<void> {
    for (const table of this.condemned) {
      await this.claim
        .assert()
        .then(() => this.recordOf(table).files.remove())
        .catch((error) => this.complain(error));
      await this.context.pool.call(`DELETE FROM tidbit.generation WHERE proxy IS NULL AND relation = ${table}`).then(
        () => this.condemned.delete(table),
        (error) => this.context.log('debug', { cause: describeError(error) }, 'checkpoint not discarded yet'),
      );
    }
  }

  private complain(error: unknown): void {
    const cause = describeError(error);
    if (cause !== this.trouble) {
      this.context.log('warn', { cause }, 'data directory cannot be used for checkpoints; queries are not affected');
    }
    this.trouble = cause;
  }

  private recordOf(table: number): TableRecord {
    let record = this.tables.get(table);
    record ??= { files: new TableFiles(join(this.directory, String(table))), triedAt: -Infinity, changes: 0 };
    this.tables.set(table, record);
    return record;
  }

  private enqueue<Result>(work: () => Promise<Result>): Promise<Result> {
    const result = this.queue.then(work);
    this.queue = result.catch(() => {});
    return result;
  }
}

function interval(ms: number): string {
  return `'${ms} milliseconds'`;
}
