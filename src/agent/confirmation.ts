/**
 * When a table's index was last known to lack no committed write. It is in shared memory, so that polls cost no message
 * and the main thread sees it age while the agent is stalled.
 */
export class Confirmation {
  constructor(readonly cell = new BigInt64Array(new SharedArrayBuffer(8))) {}

  get ageMs(): number {
    return Number(process.hrtime.bigint() - Atomics.load(this.cell, 0)) / 1e6;
  }

  /** @param time a `performance.now()`, which unlike `hrtime` need not have one origin in all threads */
  set(time: number): void {
    Atomics.store(this.cell, 0, process.hrtime.bigint() - BigInt(Math.round((performance.now() - time) * 1e6)));
  }
}
