import type { Connection, Submittable } from 'pg';

/**
 * Takes one row of a binary COPY, whose first field's length is at `start`. `view` covers the same bytes as `buffer`,
 * and both are valid only during the call.
 */
export type RowHandler = (buffer: Buffer, view: DataView, start: number) => void;

type DataListener = (chunk: Buffer) => void;

const COPY_DATA = 'd'.charCodeAt(0);
const READY_FOR_QUERY = 'Z'.charCodeAt(0);
/** A message's type and length. */
const FRAME_BYTES = 5;
/** The signature, the flags and the length of the extension area. */
const HEADER_BYTES = 19;
const TRAILER = -1;

/**
 * A binary `COPY ... TO STDOUT`, for `pg.Client.query`. It reads the rows where they lie in the socket's buffers, as
 * both the driver and pg-copy-streams allocate for each. Every other message goes on to the driver.
 */
export class CopyOut implements Submittable {
  readonly done: Promise<void>;
  private resolve!: () => void;
  private reject!: (error: unknown) => void;
  private driver!: DataListener;
  private detach = (): void => {};
  private sawHeader = false;
  /** A message that spans chunks, or as much of its frame as has come. */
  private partial: Buffer | undefined;
  private filled = 0;

  constructor(
    private readonly sql: string,
    private readonly onRow: RowHandler,
    private readonly onChunk: () => void,
  ) {
    this.done = new Promise((resolve, reject) => {
      this.resolve = resolve;
      this.reject = reject;
    });
  }

  submit(connection: Connection): void {
    const { stream } = connection;
    const listener: DataListener = (chunk) => {
      try {
        this.onChunk();
        this.receive(chunk);
      } catch (error) {
        this.reject(error);
        stream.off('data', listener).destroy();
      }
    };
    [this.driver] = stream.listeners('data') as DataListener[];
    stream.on('data', listener).off('data', this.driver);
    this.detach = () => stream.on('data', this.driver).off('data', listener);
    connection.query(this.sql);
  }

  handleCommandComplete(): void {}

  handleReadyForQuery(): void {
    this.resolve();
  }

  handleError(error: Error): void {
    this.reject(error);
  }

  private receive(chunk: Buffer): void {
    let at = 0;
    while (this.partial) {
      const copied = chunk.copy(this.partial, this.filled, at);
      at += copied;
      this.filled += copied;
      if (this.filled < this.partial.length) return;
      this.consume(this.partial, 0);
    }
    this.consume(chunk, at);
  }

  /** Handles the whole messages from `at` on, and keeps the rest in `partial`. */
  private consume(buffer: Buffer, at: number): void {
    const view = new DataView(buffer.buffer, buffer.byteOffset, buffer.length);
    this.partial = undefined;
    while (at < buffer.length) {
      const size = at + FRAME_BYTES > buffer.length ? FRAME_BYTES : 1 + view.getUint32(at + 1);
      if (at + size > buffer.length) {
        this.partial = Buffer.allocUnsafe(size);
        this.filled = buffer.copy(this.partial, 0, at);
        return;
      }
      if (buffer[at] === COPY_DATA) {
        // The server sends one row to a message, and the header with the first.
        let start = at + FRAME_BYTES;
        if (!this.sawHeader) start += HEADER_BYTES + view.getUint32(start + HEADER_BYTES - 4);
        this.sawHeader = true;
        if (view.getInt16(start) !== TRAILER) this.onRow(buffer, view, start + 2);
      } else {
        if (buffer[at] === READY_FOR_QUERY) this.detach();
        this.driver(buffer.subarray(at, at + size));
      }
      at += size;
    }
  }
}
