import { expect, onTestFinished } from 'vitest';

import { Engine, type EngineOptions } from '../../src/engine/engine.js';
import type { CubeQuery, SelectQuery, Storage } from '../../src/engine/query.js';
import { RowBatch } from '../../src/engine/row-batch.js';
import { Store, type StoreOptions } from '../../src/engine/store.js';
import { type TableEditor, TableState } from '../../src/engine/table-state.js';
import * as reference from './reference.js';
import type { Row, Value } from './reference.js';

/** An engine and its store, which last for the current test. */
export function startEngine(engineOptions: EngineOptions = { workers: 0 }, storeOptions: Partial<StoreOptions> = {}) {
  const engine = new Engine(engineOptions);
  onTestFinished(() => engine.close());
  const onArena = (memory: WebAssembly.Memory) => engine.addArena(memory);
  return { engine, store: new Store({ lanes: engine.lanes, maxBytes: 2 ** 30, onArena, ...storeOptions }) };
}

export function batchOf(storages: readonly Storage[], rows: Omit<Row, 'part'>[]) {
  const batch = new RowBatch(storages);
  for (const { ctid, values } of rows) {
    batch.pushCtid(ctid);
    values.forEach((value, column) => {
      if (value === null) batch.pushNull(column);
      else if (Array.isArray(value)) batch.pushTerms(column, value);
      else batch.pushKey(column, value);
    });
  }
  return batch;
}

/** A table in the engine, mirrored in plain rows. */
export class Table {
  state: TableState;
  rows: Row[] = [];

  constructor(
    readonly engine: Engine,
    store: Store,
    readonly storages: Storage[],
  ) {
    this.state = TableState.empty(store, storages);
  }

  edit(change: (editor: TableEditor) => void) {
    const editor = this.state.edit();
    try {
      change(editor);
      const next = editor.commit();
      this.state.release();
      this.state = next;
    } finally {
      editor.abort();
    }
  }

  add(part: number, rows: Omit<Row, 'part'>[]) {
    this.edit((editor) => editor.add(part, batchOf(this.storages, rows)));
    const added = new Map(rows.map((row) => [row.ctid, { ...row, part }]));
    this.rows = this.rows.filter((row) => row.part !== part || !added.has(row.ctid)).concat([...added.values()]);
  }

  /** Adds a group of rows with the ctids from `first` on. */
  fill(first: number, length: number, values: (ctid: number) => Value[]) {
    const rows = Array.from({ length }, (_, i) => ({ ctid: first + i, values: values(first + i) }));
    this.add(1, rows);
  }

  remove(part: number, ctids: number[]) {
    this.edit((editor) => editor.remove(part, ctids));
    const removed = new Set(ctids);
    this.rows = this.rows.filter((row) => row.part !== part || !removed.has(row.ctid));
  }

  dropPart(part: number) {
    this.edit((editor) => editor.dropPart(part));
    this.rows = this.rows.filter((row) => row.part !== part);
  }

  compact() {
    this.edit((editor) => {
      while (editor.compact());
    });
  }

  async checkSelect(query: SelectQuery) {
    const hits = await this.engine.select(this.state.handle, query);
    const expected = reference.select(this.rows, query);
    expect(hits?.complete).toBe(expected?.complete);
    if (query.top?.order.length === 0 && hits) {
      const matches = new Set(this.rows.filter(reference.matcher(query.filter)).map(({ ctid }) => ctid));
      expect([hits.ctids.length, hits.ctids.every((ctid) => matches.has(ctid))]).toEqual([
        expected?.ctids.length,
        true,
      ]);
    } else {
      expect(hits?.ctids.toSorted().join()).toBe(expected?.ctids.join());
    }
  }

  async checkCube(query: CubeQuery) {
    const cube = await this.engine.cube(this.state.handle, query);
    const columns = cube ? [...cube.dimensions, ...cube.measures] : [];
    const cells = cube && Array.from({ length: cube.cells }, (_, cell) => columns.map((values) => values[cell]));
    expect(cells && reference.cellLines(cells).join('\n')).toBe(reference.cube(this.rows, query)?.join('\n'));
  }
}
