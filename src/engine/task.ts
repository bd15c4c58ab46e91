import { buildCube, type CubeShape, mergeCubes } from './cube/cube-builder.js';
import type { PackedCube } from './cube/packed-cube.js';
import type { GenerationHandle } from './generation.js';
import type { Lane } from './lane.js';
import type { CubeQuery, Hits, SelectQuery, Storage } from './query.js';
import { type Pace, Scan } from './scan/scan.js';
import { selectRows } from './scan/select.js';

/** One of `parts` shares of a query. */
interface Share {
  handle: GenerationHandle;
  part: number;
  parts: number;
}

export type SelectTask = Share & { kind: 'select'; query: SelectQuery };
export type CubeTask = Share & { kind: 'cube'; query: CubeQuery };

/** Work that any thread can do, as plain data. */
export type Task =
  SelectTask | CubeTask | { kind: 'merge'; shape: CubeShape; storages: readonly Storage[]; cubes: PackedCube[] };

/** `undefined` if the answer is over the query's limit. */
export type Outcome<T extends Task = Task> = (T extends SelectTask ? Hits : PackedCube) | undefined;

export function runTask<T extends Task>(task: T, lanes: readonly Lane[], pace: Pace): Outcome<T>;
export function runTask(task: Task, lanes: readonly Lane[], pace: Pace): Outcome {
  if (task.kind === 'merge') return mergeCubes(task.shape, task.storages, task.cubes);
  const scan = new Scan(lanes, task.handle, pace, task.part, task.parts);
  return task.kind === 'select' ? selectRows(scan, task.query) : buildCube(scan, task.query);
}

/** What a worker is sent. */
export interface Request {
  task: Task;
  lane: number;
  /** The number of arenas. They are slow to send, so they come only to a worker that answered `missing arena`. */
  arenaCount: number;
  arenas?: WebAssembly.Memory[];
}

export type Reply = { outcome: Outcome } | 'missing arena' | 'stopped';

/** Copying a buffer smaller than this is quicker than handing it over. */
const TRANSFER_BYTES = 32768;

/** The large buffers of an outcome or of partial cubes, which are in private memory and have no other user. */
export function largeBuffers(value: unknown, found = new Set<ArrayBuffer>()): ArrayBuffer[] {
  if (ArrayBuffer.isView(value)) {
    if (value.buffer.byteLength >= TRANSFER_BYTES) found.add(value.buffer as ArrayBuffer);
  } else if (typeof value === 'object' && value !== null) {
    for (const member of Object.values(value)) largeBuffers(member, found);
  }
  return [...found];
}
