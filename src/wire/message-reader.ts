import { HEADER_BYTES } from './protocol.js';
import { protocolViolation } from './sql-error.js';

/**
 * Reads the fields of one whole message, and throws a protocol violation on reading past its end. Strings come back
 * with one character a byte, so they survive any client encoding. Buffers that it returns share the message's memory.
 */
export class MessageReader {
  private position: number;

  constructor(
    private readonly buffer: Buffer,
    start = 0,
    private readonly end = buffer.length,
  ) {
    this.position = start + HEADER_BYTES;
  }

  byte(): number {
    return this.buffer[this.advance(1)];
  }

  int16(): number {
    return this.buffer.readInt16BE(this.advance(2));
  }

  uint16(): number {
    return this.buffer.readUInt16BE(this.advance(2));
  }

  int32(): number {
    return this.buffer.readInt32BE(this.advance(4));
  }

  uint32(): number {
    return this.buffer.readUInt32BE(this.advance(4));
  }

  string(): string {
    const start = this.position;
    if (start < this.end && this.buffer[start] === 0) {
      this.position++;
      return '';
    }
    const terminator = this.buffer.indexOf(0, start);
    if (terminator < 0 || terminator >= this.end) throw protocolViolation('invalid string in message');
    this.position = terminator + 1;
    return this.buffer.toString('latin1', start, terminator);
  }

  /** A value with its length in front; -1 is NULL. */
  value(): Buffer | null {
    const length = this.int32();
    if (length === -1) return null;
    const start = this.advance(length);
    return this.buffer.subarray(start, start + length);
  }

  /** A list with a 16-bit count in front. */
  list<Item>(read: () => Item): Item[] {
    const items: Item[] = [];
    for (let count = this.uint16(); count > 0; count--) items.push(read());
    return items;
  }

  finish(): void {
    if (this.position !== this.end) throw protocolViolation('invalid message format');
  }

  private advance(length: number): number {
    const start = this.position;
    if (length < 0 || start + length > this.end) throw protocolViolation('insufficient data left in message');
    this.position += length;
    return start;
  }
}
