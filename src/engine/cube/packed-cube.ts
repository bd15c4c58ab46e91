import { setImmediate } from 'node:timers/promises';

import type { Cube } from '../query.js';
import { figureReader, type PackedFigures } from './accumulators.js';
import { keyReader, type PackedKeys } from './key-table.js';

/** Making this many keys or figures takes about half a millisecond. */
const VALUES_PER_TURN = 4096;

/** A cube as a few typed arrays, which move between threads in no time. */
export interface PackedCube {
  cells: number;
  /** Each dimension's keys, and for each cell an id into each of them. */
  keys: PackedKeys[];
  tuples: Int32Array;
  figures: PackedFigures[];
}

/** Lets the event loop turn while it works on a large cube. */
export async function unpackCube({ cells, keys, tuples, figures }: PackedCube, signal?: AbortSignal): Promise<Cube> {
  let budget = VALUES_PER_TURN;
  const column = async <T>(read: (cell: number) => T): Promise<T[]> => {
    const values = new Array<T>(cells);
    for (let cell = 0; cell < cells; cell++) {
      values[cell] = read(cell);
      if (--budget > 0) continue;
      await setImmediate();
      signal?.throwIfAborted();
      budget = VALUES_PER_TURN;
    }
    return values;
  };

  const cube: Cube = { cells, dimensions: [], measures: [] };
  for (const [dimension, packed] of keys.entries()) {
    const keyOf = keyReader(packed);
    cube.dimensions.push(await column((cell) => keyOf(tuples[cell * keys.length + dimension])));
  }
  for (const packed of figures) cube.measures.push(await column(figureReader(packed)));
  return cube;
}
