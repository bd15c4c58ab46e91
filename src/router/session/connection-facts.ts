import { LRUCache } from 'lru-cache';
import type { Mode } from '../../spoof/commands.js';
import type { Plan } from '../../spoof/plan.js';
import type { Reason } from '../../spoof/reason.js';
import type { Field } from '../../wire/backend.js';

/** How long a name is believed to mean something that Tidbit has no use for. */
const NAME_LIFETIME_MS = 1000;
const MAX_NAMES = 256;

/** Settings that the server does not report. */
export interface Policy {
  mode: Mode;
  isolation: 'read committed' | 'repeatable read' | 'serializable';
  /** Of the server process that answered. */
  processId: number;
}

/** What a name means on this connection. */
export interface Meaning {
  /** 0 if nothing. */
  oid: number;
  /** The role may read all its rows and columns. */
  readable: boolean;
  /** Not a view, which might call anything. */
  isTable: boolean;
  /** Set for a table without partitions or children. */
  pages?: number;
  searchPath: string;
  role: string;
}

export interface Description {
  types: number[];
  fields: Field[];
}

/**
 * What the proxy has asked the server about one connection. The server is the only keeper of these, so SET LOCAL,
 * RESET, rollback and role defaults need no imitating: the proxy forgets, and asks again. No answer depends on the
 * facts being current, since the guard checks the name, the privileges and the isolation level once more.
 */
export class ConnectionFacts {
  policy?: Policy;
  /** A generation that the guard has just refused here, so that it is not tried over and over. */
  refusal?: { generation: string; reason: Reason; until: number };
  private descriptions = new WeakMap<Plan, { key: string; description: Description }>();
  private meanings?: LRUCache<string, Meaning & { epoch: number; until: number }>;
  private epoch = 0;
  /** Something was set in the open transaction, and its end may set it back. */
  private policyTouched = false;
  private namesTouched = false;

  /** With `roughly`, also what the name meant a moment ago, before something that might have changed it. */
  meaning(name: string, isUseful: (meaning: Meaning) => boolean, roughly = false): Meaning | undefined {
    const meaning = this.meanings?.get(name);
    if (meaning === undefined) return undefined;
    const current = meaning.epoch === this.epoch;
    const useful = isUseful(meaning);
    return (current && useful) || ((current || (roughly && useful)) && meaning.until > performance.now())
      ? meaning
      : undefined;
  }

  isTable(name: string): boolean {
    return this.meanings?.peek(name)?.isTable ?? false;
  }

  learn(name: string, meaning: Meaning): void {
    this.meanings ??= new LRUCache({ max: MAX_NAMES });
    this.meanings.set(name, { ...meaning, epoch: this.epoch, until: performance.now() + NAME_LIFETIME_MS });
  }

  description(plan: Plan, key: string): Description | undefined {
    const known = this.descriptions.get(plan);
    return known?.key === key ? known.description : undefined;
  }

  describe(plan: Plan, key: string, description: Description): void {
    this.descriptions.set(plan, { key, description });
  }

  touchPolicy(): void {
    this.policy = undefined;
    this.policyTouched = true;
  }

  touchNames(): void {
    this.epoch++;
    this.descriptions = new WeakMap();
    this.refusal = undefined;
    this.namesTouched = true;
  }

  /** A transaction or a savepoint has ended. `settled`: the connection is idle, with nothing on its way. */
  unwind(settled: boolean): void {
    if (this.policyTouched) this.touchPolicy();
    if (this.namesTouched) this.touchNames();
    if (settled) this.policyTouched = this.namesTouched = false;
  }
}
