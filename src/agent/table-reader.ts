import type { Ctid } from '../engine/query.js';
import type { RowBatch } from '../engine/row-batch.js';
import type { TableEditor } from '../engine/table-state.js';
import type { RowHandler } from './copy-out.js';
import type { Layout } from './layout.js';
import { RowDecoder } from './row-decoder.js';
import { isStatementError, LONG_SILENCE_MS, type Session } from './session.js';
import { Setback } from './setback.js';
import { atCtids, inParts, selectValues, type Source } from './statements.js';
import type { Part } from './table-shape.js';

/** The most ctids in one statement. */
const FETCH_CTIDS = 32_768;

/** Brings rows from a table into its index, within a transaction that has the table locked. */
export class TableReader {
  /** The names that it has read by, and the tables that they must mean. */
  readonly sources = new Map<string, number>();
  private readonly decoder: RowDecoder;

  constructor(
    private readonly session: Session,
    private readonly layout: Layout,
    private readonly editor: TableEditor,
    onBatch?: (part: number, batch: RowBatch) => void,
  ) {
    this.sources.set(layout.shape.sql, layout.shape.oid);
    this.decoder = new RowDecoder(
      layout.columns.map(({ type }) => type),
      (part, batch) => {
        editor.add(part, batch);
        onBatch?.(part, batch);
      },
    );
  }

  /** Adds all the rows of parts that the index does not have. */
  async load(parts: readonly Part[]): Promise<void> {
    for (const { oid, sql } of parts) {
      if (sql === null) continue;
      this.sources.set(sql, oid);
      this.decoder.enter(oid);
      await this.copy([{ from: sql }], ['ctid'], this.decoder.row, LONG_SILENCE_MS);
    }
    const hidden = parts.filter(({ sql }) => sql === null).map(({ oid }) => oid);
    if (hidden.length > 0) {
      const source = { from: this.layout.shape.sql, where: inParts(hidden) };
      await this.copy([source], ['tableoid', 'ctid'], this.decoder.rowWithPart, LONG_SILENCE_MS);
    }
    this.decoder.flush();
  }

  /** Replaces what the index has at the marked ctids of each part by what the table has there. */
  async reread(marked: ReadonlyMap<Part, Float64Array>): Promise<void> {
    let sources: Source[] = [];
    let size = 0;
    const fetch = async (): Promise<void> => {
      if (size > 0) await this.copy(sources, ['tableoid', 'ctid'], this.decoder.rowWithPart);
      sources = [];
      size = 0;
    };

    for (const [{ oid, sql }, ctids] of marked) {
      this.editor.remove(oid, ctids);
      if (sql !== null) this.sources.set(sql, oid);
      const unique = sortedUnique(ctids);
      for (let start = 0; start < unique.length; start += FETCH_CTIDS) {
        const slice = unique.subarray(start, start + FETCH_CTIDS);
        const where = atCtids(slice);
        sources.push(
          sql ? { from: sql, where } : { from: this.layout.shape.sql, where: `${where} AND ${inParts([oid])}` },
        );
        size += slice.length;
        if (size >= FETCH_CTIDS) await fetch();
      }
    }
    await fetch();
    this.decoder.flush();
  }

  private async copy(
    sources: Source[],
    system: ('tableoid' | 'ctid')[],
    onRow: RowHandler,
    silenceMs?: number,
  ): Promise<void> {
    const { shape, columns } = this.layout;
    try {
      await this.session.copy(selectValues(shape, columns, sources, system), onRow, silenceMs);
    } catch (error) {
      const { kind, message, summary } = Setback.from(error);
      if (kind !== 'error' || !isStatementError(error) || columns.every(({ facts }) => !facts.spellings)) throw error;
      throw new Setback('expression', message, summary);
    }
  }
}

function sortedUnique(ctids: Float64Array): Float64Array {
  let previous: Ctid = -1;
  return ctids.toSorted().filter((ctid) => previous !== (previous = ctid));
}
