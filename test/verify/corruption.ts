import type { Harness } from '../support/harness.js';

/** Commits a write and deletes its marks with it, so that the index never hears of it. */
export async function writeUnmarked({ direct }: Harness, sql: string): Promise<void> {
  await direct.query(`BEGIN; ${sql}; DELETE FROM tidbit.mark WHERE xid = pg_current_xact_id(); COMMIT`);
}
