import pg from 'pg';
import { serialize } from 'pg-protocol';
import type { Column, Row } from './formats.js';

/** Only a named portal outlives the statement that asks for the route. */
export const PORTAL = 'query_api';

const TYPE_NAMES = new Map(Object.entries(pg.types.builtins).map(([name, oid]) => [Number(oid), name.toLowerCase()]));

/** One Execute of the portal, as node-postgres runs a query. Rows are handed on as they arrive, as text. */
export class PortalRun implements pg.Submittable {
  columns: Column[] = [];
  /** Whether there may be more rows. */
  suspended = false;
  readonly done: Promise<void>;
  private resolve!: () => void;
  private reject!: (error: Error) => void;

  /** `opening` is the messages that make the portal. They go in the same write, where the router sees them whole. */
  constructor(
    private readonly opening: Buffer[],
    private readonly maxRows: number,
    private readonly onRow: (row: Row) => void,
  ) {
    this.done = new Promise((resolve, reject) => Object.assign(this, { resolve, reject }));
  }

  submit({ stream }: pg.Connection): void {
    const execute = serialize.execute({ portal: PORTAL, rows: this.maxRows });
    stream.write(Buffer.concat([...this.opening, execute, serialize.sync()]));
  }

  handleRowDescription({ fields }: { fields: pg.FieldDef[] }): void {
    this.columns = fields.map(({ name, dataTypeID }) => ({
      name,
      type: TYPE_NAMES.get(dataTypeID) ?? String(dataTypeID),
    }));
  }

  handleDataRow({ fields }: { fields: Row }): void {
    this.onRow(fields);
  }

  handlePortalSuspended(): void {
    this.suspended = true;
  }

  handleCommandComplete(): void {
    this.suspended = false;
  }

  handleReadyForQuery(): void {
    this.resolve();
  }

  handleError(error: Error): void {
    this.reject(error);
  }
}
