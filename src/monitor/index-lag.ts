import type { Agent } from '../agent/agent.js';

/** For how long each table has had writes waiting without its index taking any in. It is as fine as `look` is called. */
export class IndexLag {
  private tables = new Map<number, { generation?: string; since?: number; seconds: number }>();

  constructor(private readonly agent: Pick<Agent, 'indexes' | 'lease'>) {}

  seconds(tableOid: number): number {
    return this.tables.get(tableOid)?.seconds ?? 0;
  }

  look(now: number): void {
    const earlier = this.tables;
    this.tables = new Map();
    for (const { tableOid, state, pending } of this.agent.indexes) {
      if (state !== 'ready') continue;
      const lease = this.agent.lease(tableOid);
      lease?.release();
      const before = earlier.get(tableOid);
      const since = pending === 0 ? undefined : before?.generation === lease?.id ? (before?.since ?? now) : now;
      this.tables.set(tableOid, { generation: lease?.id, since, seconds: (now - (since ?? now)) / 1000 });
    }
  }
}
