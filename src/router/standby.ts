import type { Agent, Lease } from '../agent/agent.js';
import { Oid } from '../types/oid.js';
import { Arguments } from './session/arguments.js';
import type { Attempt } from './session/attempt.js';

const SAMPLE_MS = 250;
/** The oldest generation to keep for a standby that lags. */
const MAX_AGE_MS = 5 * 60_000;

/** Chooses generations for connections to a standby, which has replayed only the older ones. */
export class Standby {
  /** Newest first, and further apart the older they are. */
  private history: { epoch: number; time: number }[] = [];
  /** For each table, the newest generation that the standby has been seen to have. */
  private readonly replayed = new Map<number, { id: string; epoch: number; time: number }>();
  private timer?: NodeJS.Timeout;

  constructor(private readonly agent: Agent) {}

  /** The epochs whose generations must stay in memory. */
  get epochs(): number[] {
    return [...this.history, ...this.replayed.values()].map(({ epoch }) => epoch);
  }

  /** Call when a connection turns out to be to a standby. */
  start(): void {
    if (this.timer) return;
    this.sample();
    this.timer = setInterval(() => this.sample(), SAMPLE_MS).unref();
  }

  stop(): void {
    clearInterval(this.timer);
  }

  /** The newest generation that the connection sees. With `oldSnapshot`, it may see less than the standby has. */
  async lease(attempt: Attempt, oid: number, oldSnapshot: boolean): Promise<Lease | undefined> {
    const known = this.replayed.get(oid);
    const epochs = [...new Set([this.agent.epoch, ...this.epochs])].sort((a, b) => b - a);
    const candidates = new Map<string, { lease: Lease; epoch: number }>();
    for (const epoch of epochs) {
      const lease = this.agent.lease(oid, epoch);
      if (lease && candidates.has(lease.id)) lease.release();
      else if (lease) candidates.set(lease.id, { lease, epoch });
      if (lease && lease.id === known?.id && !oldSnapshot) break;
    }

    try {
      const ids = [...candidates.keys()];
      const settled = ids.length === 0 || (ids[0] === known?.id && !oldSnapshot);
      const chosen = candidates.get(settled ? ids[0] : await firstSeen(attempt, ids));
      if (chosen && chosen.epoch >= (known?.epoch ?? 0)) {
        const time = chosen.lease.id === known?.id && chosen.epoch !== this.agent.epoch ? known.time : Date.now();
        this.replayed.set(oid, { id: chosen.lease.id, epoch: chosen.epoch, time });
      }
      return chosen?.lease.share();
    } finally {
      for (const { lease } of candidates.values()) lease.release();
    }
  }

  /** Keeps one sample for each doubling of age. */
  private sample(): void {
    const now = Date.now();
    const byOctave = new Map<number, { epoch: number; time: number }>();
    for (const sample of [{ epoch: this.agent.epoch, time: now }, ...this.history]) {
      const age = now - sample.time;
      if (age < MAX_AGE_MS) byOctave.set(Math.floor(Math.log2(1 + age / SAMPLE_MS)), sample);
    }
    this.history = [...byOctave.values()];
    for (const [oid, { time }] of this.replayed) if (now - time > MAX_AGE_MS) this.replayed.delete(oid);
  }
}

async function firstSeen(attempt: Attempt, ids: readonly string[]): Promise<string> {
  const args = new Arguments();
  const sql = `SELECT ${ids.map((id) => `tidbit.sees(${args.text(Oid.uuid, id)})`).join(', ')}`;
  const [seen] = await attempt.ask({ sql, args, reusable: true });
  return ids[seen.findIndex((value) => value?.[0] === 1)];
}
