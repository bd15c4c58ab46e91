import { Frontend, HEADER_BYTES } from './protocol.js';
import { protocolViolation, SqlError } from './sql-error.js';

/** The server's own limit for messages that carry no SQL and no data. */
const SMALL_MESSAGE_BYTES = 10_000;

const SMALL = 1;
const LARGE = 2;
const SIZE_CLASS = new Uint8Array(256);
for (const type of ['Close', 'CopyDone', 'CopyFail', 'Describe', 'Execute', 'Flush', 'Sync', 'Terminate'] as const) {
  SIZE_CLASS[Frontend[type]] = SMALL;
}
for (const type of ['Bind', 'CopyData', 'FunctionCall', 'Parse', 'Query'] as const) SIZE_CLASS[Frontend[type]] = LARGE;

/**
 * Cuts a client's bytes into whole messages, which are read in place: the next one is at `position` in `buffer`. The
 * chunks of a partial message are joined once, when its last byte has come.
 */
export class Inbox {
  buffer: Buffer = Buffer.alloc(0);
  position = 0;
  private chunks: Buffer[] = [];
  private chunkBytes = 0;
  /** The bytes from `position` on that the last failed `sizeAt` waits for. */
  private wanted = 0;

  constructor(private readonly maxMessageBytes: number) {}

  /** Bytes received and not yet consumed. */
  get length(): number {
    return this.buffer.length - this.position + this.chunkBytes;
  }

  push(chunk: Buffer): void {
    this.chunks.push(chunk);
    this.chunkBytes += chunk.length;
  }

  /**
   * Moves what has been pushed into `buffer`, if that is worth a try, and returns whether it did. Offsets into
   * `buffer` from before are then void.
   */
  refill(): boolean {
    if (this.chunks.length === 0 || this.length < this.wanted) return false;
    if (this.position < this.buffer.length) this.chunks.unshift(this.buffer.subarray(this.position));
    this.buffer = this.chunks.length === 1 ? this.chunks[0] : Buffer.concat(this.chunks);
    this.chunks = [];
    this.position = this.chunkBytes = this.wanted = 0;
    return true;
  }

  /** Puts other bytes in place of the next `size`. Offsets into `buffer` from before are then void. */
  replace(size: number, bytes: Buffer): void {
    this.buffer = Buffer.concat([bytes, this.buffer.subarray(this.position + size)]);
    this.position = this.wanted = 0;
  }

  /** The size of the message at this offset of `buffer`, or 0 if it is not all there. Throws if it cannot be one. */
  sizeAt(offset: number): number {
    const { buffer } = this;
    let size = HEADER_BYTES;
    if (offset + HEADER_BYTES <= buffer.length) {
      const sizeClass = SIZE_CLASS[buffer[offset]];
      const length = buffer.readInt32BE(offset + 1);
      if (sizeClass === 0) throw protocolViolation(`invalid frontend message type ${buffer[offset]}`);
      if (length < 4 || (sizeClass === SMALL && length > SMALL_MESSAGE_BYTES)) {
        throw protocolViolation(
          'invalid message length',
          `A message of type ${buffer[offset]} claims ${length} bytes.`,
        );
      }
      if (length > this.maxMessageBytes) {
        throw new SqlError('54000', 'message is too large', {
          detail: `It has ${length} bytes, and the limit is ${this.maxMessageBytes}.`,
          hint: 'Raise max-message-size.',
        });
      }
      size = length + 1;
      if (offset + size <= buffer.length) return size;
    }
    this.wanted = offset + size - this.position;
    return 0;
  }
}
