/** What the main thread and the agent's thread say to each other. Each direction is delivered in order. */
import type { ClientConfig } from 'pg';
import type { GenerationHandle } from '../engine/generation.js';
import type { GenerationId, IndexStatus, NameFacts, TableFacts } from './catalog.js';

export interface DatabaseOptions {
  /** What the logs call this database. */
  name: string;
  /** Plain data only, since it is copied to another thread. */
  connection: ClientConfig;
  /** The tables whose indexes this proxy holds, as `table` or `schema.table`. By default, all. */
  tables?: string[];
  /** Without one there are no checkpoints. Several databases may share it. */
  dataDir?: string;
  /** In milliseconds. An interval of 0 turns the timer off. */
  checkpointInterval?: number;
  checkpointRetention?: number;
}

export interface ThreadOptions {
  lanes: number;
  maxBytes: number;
  refreshMs: number;
  /** Those that the engine already has from an earlier thread. */
  arenas: WebAssembly.Memory[];
}

/** Names one proxy's work on one database: a uuid, which is also its key in `tidbit.proxy`. */
export type ProxyId = string;

/** The thread answers each with a `done`. */
export type Request =
  | { kind: 'open'; proxy: ProxyId; options: DatabaseOptions }
  | { kind: 'install'; proxy: ProxyId }
  | { kind: 'settle'; proxy: ProxyId; tables: readonly number[] }
  | { kind: 'disable'; proxy: ProxyId; table: number; detail: string }
  | { kind: 'checkpoint'; proxy: ProxyId }
  | { kind: 'last checkpoints' }
  | { kind: 'close' };

export type Command =
  | (Request & { request: number })
  | { kind: 'nudge'; proxy: ProxyId }
  | { kind: 'release'; proxy: ProxyId; id: GenerationId };

/** News of one database. */
export type Update =
  | { kind: 'indexes'; indexes: IndexStatus[] }
  | { kind: 'names'; names: NameFacts }
  /** `facts` is left out if the table's previous generation had the same. */
  | { kind: 'generation'; table: number; id: GenerationId; handle: GenerationHandle; facts?: TableFacts }
  /** The cell of a `Confirmation`. It precedes a table's first generation, and the first after a withdrawal. */
  | { kind: 'confirmation'; table: number; cell: BigInt64Array<SharedArrayBuffer> }
  /** New statistics for the current generation. */
  | { kind: 'facts'; facts: TableFacts }
  /** None of the table's generations is of use any more. */
  | { kind: 'withdraw'; table: number };

export type LogLevel = 'debug' | 'info' | 'warn' | 'error';

export interface Failure {
  code: string;
  message: string;
  detail?: string;
  hint?: string;
}

export type Report =
  | { kind: 'update'; proxy: ProxyId; update: Update }
  | { kind: 'arena'; memory: WebAssembly.Memory }
  | { kind: 'usage'; bytes: number }
  | { kind: 'log'; level: LogLevel; fields: object; message: string }
  | { kind: 'done'; request: number; result?: unknown; failure?: Failure };
