import type { GenerationHandle } from '../engine/generation.js';
import type { CheckpointResult, GenerationId, IndexStatus, NameFacts, TableFacts } from './catalog.js';

/** While a lease is held, its generation stays in memory and its row stays in the database. */
export interface Lease {
  readonly id: GenerationId;
  /** The facts as of this generation. The object is the same for as long as they are. */
  readonly table: TableFacts;
  readonly handle: GenerationHandle;
  /** Another lease on the same generation. */
  share(): Lease;
  release(): void;
}

/** One database's indexes, as the main thread sees them. */
export interface Agent {
  /** Every index that is defined, in any state. */
  readonly indexes: readonly IndexStatus[];
  readonly names: NameFacts;
  /** Grows when the names or the tables of `indexes` change, or `names` does; not with states and counts. */
  readonly catalogVersion: number;
  /** Grows whenever a generation is published. */
  readonly epoch: number;

  /** The facts of the table's current generation, if it has one. */
  table(oid: number): TableFacts | undefined;
  /** The table's current generation, or the one that was current at `epoch`, if it is still in memory. */
  lease(oid: number, epoch?: number): Lease | undefined;
  /** Names the epochs that open transactions may still ask for. It is called before old generations are freed. */
  keepEpochs(epochs: () => Iterable<number>): void;

  /** The time since the table's index was last known to lack no committed write, or 0 if it has no generation. */
  lagMs(oid: number): number;

  /**
   * Withdraws the table's generations from this proxy at once, and discards its checkpoint. Its indexes show as
   * `failed`, with this detail, until a REINDEX or a restart builds them afresh.
   */
  disable(tableOid: number, detail: string): void;
  /** Writes a checkpoint of every table. Rejects if there is no data directory, or the database is away. */
  checkpoint(): Promise<CheckpointResult[]>;
  /** Looks at the database now rather than at the next poll. */
  nudge(): void;
  /** Installs the `tidbit` schema if it is missing. Rejects with the server's error. */
  install(): Promise<void>;
  /**
   * Reads the definitions afresh, and resolves once `indexes` shows them and the given tables are no longer
   * building. It never rejects: if the database cannot be reached, it resolves with the states saying so.
   */
  settle(tables: readonly number[]): Promise<void>;
}
