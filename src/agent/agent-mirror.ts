import type { GenerationHandle } from '../engine/generation.js';
import type { Agent, Lease } from './agent.js';
import type { CheckpointResult, GenerationId, IndexStatus, NameFacts, TableFacts } from './catalog.js';
import { Confirmation } from './confirmation.js';
import type { Command, ProxyId, Request, Update } from './messages.js';

/** How soon a generation is freed after the last transaction that could ask for it has ended. */
const SWEEP_MS = 200;

export interface ThreadLink {
  send(command: Command): void;
  request<Result = void>(request: Request): Promise<Result>;
}

interface Generation {
  readonly id: GenerationId;
  readonly handle: GenerationHandle;
  facts: TableFacts;
  /** It was current at the epochs from `from` up to, but not including, `until`. */
  readonly from: number;
  until: number;
  leases: number;
}

class GenerationLease implements Lease {
  readonly id: GenerationId;
  readonly handle: GenerationHandle;
  private released = false;

  constructor(
    private readonly generation: Generation,
    readonly table: TableFacts,
  ) {
    this.id = generation.id;
    this.handle = generation.handle;
    generation.leases++;
  }

  share(): Lease {
    if (this.released) throw new Error('lease is already released');
    return new GenerationLease(this.generation, this.table);
  }

  release(): void {
    if (!this.released) this.generation.leases--;
    this.released = true;
  }
}

/** The main thread's copy of what the agent knows about one database. It decides when generations are freed. */
export class AgentMirror implements Agent {
  indexes: readonly IndexStatus[] = [];
  names: NameFacts = { immutableFunctions: [], shadowed: [] };
  catalogVersion = 0;
  epoch = 0;

  private readonly current = new Map<number, Generation>();
  private readonly confirmations = new Map<number, Confirmation>();
  /** Tables that the thread has yet to withdraw. */
  private readonly disabling = new Set<number>();
  private superseded: Generation[] = [];
  private readonly keepers: (() => Iterable<number>)[] = [];
  private sweeper: NodeJS.Timeout | undefined;

  constructor(
    private readonly proxy: ProxyId,
    private readonly thread: ThreadLink,
  ) {}

  /** Whether some query may still be reading index memory. */
  get leased(): boolean {
    return [...this.current.values(), ...this.superseded].some(({ leases }) => leases > 0);
  }

  table(oid: number): TableFacts | undefined {
    return this.disabling.has(oid) ? undefined : this.current.get(oid)?.facts;
  }

  lease(oid: number, epoch = this.epoch): Lease | undefined {
    if (this.disabling.has(oid)) return undefined;
    let generation = this.current.get(oid);
    if (generation && generation.from > epoch) {
      generation = this.superseded.find((old) => old.facts.oid === oid && wasCurrent(old, epoch));
    }
    return generation && new GenerationLease(generation, generation.facts);
  }

  keepEpochs(epochs: () => Iterable<number>): void {
    this.keepers.push(epochs);
  }

  lagMs(oid: number): number {
    return this.confirmations.get(oid)?.ageMs ?? 0;
  }

  disable(table: number, detail: string): void {
    this.disabling.add(table);
    // If the thread has ended, it has taken its generations with it.
    const enable = (): unknown => this.disabling.delete(table);
    this.thread.request({ kind: 'disable', proxy: this.proxy, table, detail }).then(enable, enable);
  }

  checkpoint(): Promise<CheckpointResult[]> {
    return this.thread.request({ kind: 'checkpoint', proxy: this.proxy });
  }

  nudge(): void {
    this.thread.send({ kind: 'nudge', proxy: this.proxy });
  }

  install(): Promise<void> {
    return this.thread.request({ kind: 'install', proxy: this.proxy });
  }

  settle(tables: readonly number[]): Promise<void> {
    // The request fails only if the thread has ended, and then the states say so.
    return this.thread.request({ kind: 'settle', proxy: this.proxy, tables }).catch(() => {});
  }

  apply(update: Update): void {
    switch (update.kind) {
      case 'indexes':
        if (identities(update.indexes) !== identities(this.indexes)) this.catalogVersion++;
        this.indexes = update.indexes;
        return;
      case 'names':
        this.names = update.names;
        this.catalogVersion++;
        return;
      case 'generation': {
        const { table, id, handle } = update;
        const previous = this.current.get(table);
        const facts = update.facts ?? previous!.facts;
        this.current.set(table, { id, handle, facts, from: ++this.epoch, until: Infinity, leases: 0 });
        if (previous) {
          previous.until = this.epoch;
          this.superseded.push(previous);
        }
        return this.sweep();
      }
      case 'confirmation':
        this.confirmations.set(update.table, new Confirmation(update.cell));
        return;
      case 'facts':
        this.current.get(update.facts.oid)!.facts = update.facts;
        return;
      case 'withdraw':
        return this.withdraw(update.table);
    }
  }

  /** The thread has ended. Leases that are out stay valid. */
  abandon(detail: string): void {
    for (const table of [...this.current.keys()]) this.withdraw(table);
    this.indexes = this.indexes.map((index) => ({ ...index, state: 'stale', detail, bytes: 0, progress: undefined }));
  }

  private withdraw(table: number): void {
    const generation = this.current.get(table);
    if (generation) this.superseded.push(generation);
    this.current.delete(table);
    this.confirmations.delete(table);
    for (const old of this.superseded) if (old.facts.oid === table) old.until = old.from;
    this.sweep();
  }

  private sweep(): void {
    const epochs = [...new Set(this.keepers.flatMap((keeper) => [...keeper()]))];
    this.superseded = this.superseded.filter((old) => {
      if (old.leases > 0 || epochs.some((epoch) => wasCurrent(old, epoch))) return true;
      this.thread.send({ kind: 'release', proxy: this.proxy, id: old.id });
      return false;
    });
    clearTimeout(this.sweeper);
    if (this.superseded.length > 0) this.sweeper = setTimeout(() => this.sweep(), SWEEP_MS).unref();
  }
}

function wasCurrent({ from, until }: Generation, epoch: number): boolean {
  return from <= epoch && epoch < until;
}

function identities(indexes: readonly IndexStatus[]): string {
  return JSON.stringify(indexes.map(({ schema, name, tableOid, table }) => [schema, name, tableOid, table]));
}
