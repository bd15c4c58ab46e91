/** The entry point of a Piscina worker. It keeps its lanes, and nothing of any row group, from task to task. */
import { move, transferableSymbol, valueSymbol } from 'piscina';

import { yieldToMainThread } from '../thread-priority.js';
import { Lane } from './lane.js';
import { INTERRUPTED } from './scan/scan.js';
import { largeBuffers, type Reply, type Request, runTask } from './task.js';

yieldToMainThread(10);

let arenas: WebAssembly.Memory[] = [];
/** By lane number, then by arena. */
const lanesByNumber: Lane[][] = [];

export default function serve(request: Request): Reply {
  arenas = request.arenas ?? arenas;
  if (arenas.length < request.arenaCount) return 'missing arena';
  const lanes = (lanesByNumber[request.lane] ??= []);
  while (lanes.length < arenas.length) lanes.push(new Lane(arenas[lanes.length], request.lane));

  const { i32, stopFlag } = lanes[0];
  try {
    const outcome = runTask(request.task, lanes, () => {
      if (Atomics.load(i32, stopFlag >> 2) !== 0) throw INTERRUPTED;
    });
    const buffers = largeBuffers(outcome);
    if (buffers.length === 0) return { outcome };
    return move({ [transferableSymbol]: buffers, [valueSymbol]: { outcome } }) as unknown as Reply;
  } catch (error) {
    if (error === INTERRUPTED) return 'stopped';
    throw error;
  }
}
