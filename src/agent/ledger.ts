import { randomUUID } from 'node:crypto';
import type { GenerationId } from './catalog.js';

/** A row outlasts its last use by this long, for statements that are still on their way to the server. */
const GRACE_MS = 2000;

/** A row of `tidbit.generation`, from before it is inserted. It starts with one holder. */
export class GenerationRow {
  readonly id: GenerationId = randomUUID();
  private holders = 1;
  private keepUntil = 0;

  constructor(readonly serial: number) {}

  get needed(): boolean {
    return this.holders > 0 || performance.now() < this.keepUntil;
  }

  retain(): void {
    this.holders++;
  }

  release(): void {
    this.holders--;
  }

  releaseAfterGrace(): void {
    this.keepUntil = performance.now() + GRACE_MS;
    this.release();
  }
}

/**
 * The rows that one proxy needs. Pruning names the rows to keep and not those to delete, so that it also catches any
 * whose commit we never heard of.
 */
export class Ledger {
  private rows: GenerationRow[] = [];
  /** Starts above the numbers of an earlier thread of this proxy. */
  private newest = Date.now() * 1000;

  open(): GenerationRow {
    const row = new GenerationRow(++this.newest);
    this.rows.push(row);
    return row;
  }

  /** Of the rows with serial numbers up to `newest`, only `keep` are needed. */
  audit(): { newest: number; keep: GenerationId[] } {
    this.rows = this.rows.filter(({ needed }) => needed);
    return { newest: this.newest, keep: this.rows.map(({ id }) => id) };
  }
}
