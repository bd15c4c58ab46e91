import type { Ledger } from './ledger.js';
import type { ProxyId } from './messages.js';
import type { SessionPool } from './session-pool.js';
import { arrayLiteral, LONG_SILENCE_MS } from './session.js';

/** A proxy that has been silent for this long loses its generations. */
const LIFETIME_MS = 30_000;
export const HEARTBEAT_MS = LIFETIME_MS / 6;

/** The most marks that one transaction deletes. */
const PRUNE_MARKS = 100_000;
/** Each VACUUM makes every connection plan the guard and the trigger again, so it waits for this many dead rows. */
const VACUUM_MARKS = 5000;
const VACUUM_GENERATIONS = 200;
/** After a backlog of this size, the file is worth the moment's lock that it takes to give the space back. */
const SHRINK_MARKS = 500_000;

export function heartbeat(proxy: ProxyId): string {
  return `SELECT tidbit.heartbeat('${proxy}', '${LIFETIME_MS} milliseconds')`;
}

/** Deletes the generations and marks that nobody needs, and vacuums after them. */
export class Janitor {
  private deadMarks = 0;
  private deadGenerations = 0;

  constructor(
    private readonly proxy: ProxyId,
    private readonly ledger: Ledger,
    private readonly pool: SessionPool,
  ) {}

  async sweep(): Promise<void> {
    await this.pruneGenerations();
    for (let deleted = PRUNE_MARKS; deleted === PRUNE_MARKS; this.deadMarks += deleted) {
      [{ deleted }] = await this.pool.call<{ deleted: number }>(
        `SELECT tidbit.prune_marks(${PRUNE_MARKS}) AS deleted`,
        LONG_SILENCE_MS,
      );
    }

    if (this.deadMarks >= VACUUM_MARKS) {
      await this.vacuum('tidbit.mark', this.deadMarks >= SHRINK_MARKS);
      this.deadMarks = 0;
    }
    if (this.deadGenerations >= VACUUM_GENERATIONS) {
      await this.vacuum('tidbit.generation, tidbit.proxy', false);
      this.deadGenerations = 0;
    }
  }

  private async pruneGenerations(): Promise<void> {
    const { newest, keep } = this.ledger.audit();
    const [{ deleted }] = await this.pool.call<{ deleted: string }>(
      `SELECT tidbit.prune_checkpoints(), tidbit.prune_generations('${this.proxy}', ${newest}, ${arrayLiteral(keep)}) AS deleted`,
    );
    this.deadGenerations += Number(deleted);
  }

  private async vacuum(tables: string, truncate: boolean): Promise<void> {
    const sql = `VACUUM (SKIP_LOCKED, INDEX_CLEANUP true, TRUNCATE ${truncate}) ${tables}`;
    await this.pool.use((session) => session.query(sql, LONG_SILENCE_MS));
  }
}
