import type { Agent, Lease } from '../agent/agent.js';
import { Oid } from '../types/oid.js';
import { Arguments } from './session/arguments.js';
import type { Attempt } from './session/attempt.js';

/** The span of the youngest octave of history. */
const OCTAVE_MS = 250;
/** How long a generation is kept for a standby that lags. The primary keeps its marks for as long. */
const MAX_AGE_MS = 5 * 60_000;

/** An epoch of the agent. While it is kept, so are the generations that were current in it. */
interface Moment {
  epoch: number;
  /** When the next epoch began, or Infinity. */
  ended: number;
  /** Some table has a generation in it and none just before, so no older moment can stand in for it. */
  founding: boolean;
}

/** Chooses generations for connections to a standby, which has replayed only the older ones. */
export class Standby {
  /** The present first, and further apart the older they are. Empty until `start`. */
  private history: Moment[] = [];
  /** The tables that have a generation at present. */
  private served = new Set<number>();
  /** For each table, the newest generation that the standby has been seen to have. */
  private readonly replayed = new Map<number, { id: string; moment: Moment }>();

  constructor(private readonly agent: Agent) {}

  /** The epochs whose generations must stay in memory. The agent asks before it frees any, so none ends unnoticed. */
  get epochs(): number[] {
    return this.moments().map(({ epoch }) => epoch);
  }

  /** Call as soon as it is known that clients go to a standby. */
  start(): void {
    if (this.history.length === 0) this.notePresent();
  }

  stop(): void {
    this.history = [];
    this.replayed.clear();
  }

  /** The newest generation that the connection sees. With `oldSnapshot`, it may see less than the standby has. */
  async lease(attempt: Attempt, oid: number, oldSnapshot: boolean): Promise<Lease | undefined> {
    const moments = this.moments();
    const known = oldSnapshot ? undefined : this.replayed.get(oid)?.id;
    const candidates = new Map<string, { lease: Lease; moment: Moment }>();
    for (const moment of moments) {
      const lease = this.agent.lease(oid, moment.epoch);
      if (lease === undefined) continue;
      if (candidates.has(lease.id)) lease.release();
      else candidates.set(lease.id, { lease, moment });
      if (lease.id === known) break;
    }
    if (candidates.size === 0) return undefined;

    try {
      const ids = [...candidates.keys()];
      const chosen = candidates.get(ids[0] === known ? known : await firstSeen(attempt, ids));
      if (chosen && chosen.moment.epoch >= (this.replayed.get(oid)?.moment.epoch ?? 0)) {
        this.replayed.set(oid, { id: chosen.lease.id, moment: chosen.moment });
      }
      return chosen?.lease.share();
    } finally {
      for (const { lease } of candidates.values()) lease.release();
    }
  }

  /** All that are kept, newest first. Use does not prolong one, or a stuck standby would stop pruning for good. */
  private moments(): Moment[] {
    const [present] = this.history;
    if (present === undefined) return [];
    const now = performance.now();
    if (present.epoch !== this.agent.epoch) {
      present.ended = now;
      this.notePresent();
    }

    // The present is octave -1, and each doubling of age keeps its oldest moment.
    const octave = ({ ended }: Moment): number =>
      ended === Infinity ? -1 : Math.floor(Math.log2(1 + (now - ended) / OCTAVE_MS));
    const isRecent = ({ ended }: Moment): boolean => now - ended < MAX_AGE_MS;
    this.history = this.history
      .filter(isRecent)
      .filter((moment, at, all) => moment.founding || at === all.length - 1 || octave(all[at + 1]) > octave(moment));
    for (const [oid, { moment }] of this.replayed) if (!isRecent(moment)) this.replayed.delete(oid);

    const inUse = [...this.replayed.values()].map(({ moment }) => moment);
    return [...new Set([...this.history, ...inUse])].sort((a, b) => b.epoch - a.epoch);
  }

  private notePresent(): void {
    const { agent, served: before } = this;
    this.served = new Set(agent.indexes.map(({ tableOid }) => tableOid).filter((oid) => agent.table(oid)));
    const founding = [...this.served].some((oid) => !before.has(oid));
    this.history.unshift({ epoch: agent.epoch, ended: Infinity, founding });
  }
}

async function firstSeen(attempt: Attempt, ids: readonly string[]): Promise<string> {
  const args = new Arguments();
  const sql = `SELECT ${ids.map((id) => `tidbit.sees(${args.text(Oid.uuid, id)})`).join(', ')}`;
  const [seen] = await attempt.ask({ sql, args, reusable: true });
  return ids[seen.findIndex((value) => value?.[0] === 1)];
}
