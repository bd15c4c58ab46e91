import type { Reason } from '../spoof/reason.js';
import type { Outcome, RouteName } from './outcome.js';

const QUIET_MS = 20;

/** A statement that has ended or, if it was accelerated, has given its first row. */
export interface StatementRecord {
  /** One character a byte. It holds the client's values. */
  sql: string;
  user: string;
  outcome: Outcome;
  milliseconds: number;
}

export interface Counter {
  route: RouteName;
  reason?: Reason;
  count: number;
}

/** Counts one database's statements, and tells whoever wants to know more. */
export class Activity {
  /** Called for every statement, so they must be quick. */
  readonly observers = new Set<(record: StatementRecord) => void>();
  private speaker?: object;
  private switchedAt = -Infinity;
  private readonly byName = new Map<Reason | RouteName, Counter>();

  /** Whether one connection has had the database to itself for a while. */
  get isQuiet(): boolean {
    return performance.now() - this.switchedAt > QUIET_MS;
  }

  /** Call when a connection has input. */
  heardFrom(connection: object): void {
    if (connection === this.speaker) return;
    this.speaker = connection;
    this.switchedAt = performance.now();
  }

  get counters(): Counter[] {
    return [...this.byName.values()];
  }

  count({ route, reason }: Outcome): void {
    const counter = this.byName.get(reason ?? route);
    if (counter) counter.count++;
    else this.byName.set(reason ?? route, { route, reason, count: 1 });
  }

  record(record: StatementRecord): void {
    for (const observe of this.observers) observe(record);
  }
}
