const INITIAL_BYTES = 512;

/** Lays any number of messages end to end, so that they leave in one write. Strings have one character a byte. */
export class MessageWriter {
  private buffer = Buffer.allocUnsafe(INITIAL_BYTES);
  private length = 0;
  private lengthWord = 0;

  begin(type: number): this {
    this.byte(type);
    this.lengthWord = this.reserve(4);
    return this;
  }

  end(): this {
    this.buffer.writeInt32BE(this.length - this.lengthWord, this.lengthWord);
    return this;
  }

  byte(value: number): this {
    const at = this.reserve(1);
    this.buffer[at] = value;
    return this;
  }

  /** Signed or unsigned. */
  int16(value: number): this {
    const at = this.reserve(2);
    this.buffer.writeUInt16BE(value & 0xffff, at);
    return this;
  }

  /** Signed or unsigned. */
  int32(value: number): this {
    const at = this.reserve(4);
    this.buffer.writeInt32BE(value | 0, at);
    return this;
  }

  string(text: string): this {
    return this.bytes(text).byte(0);
  }

  /** A value with its length in front. */
  value(value: Buffer | string | null): this {
    return value === null ? this.int32(-1) : this.int32(value.length).bytes(value);
  }

  bytes(bytes: Buffer | string): this {
    const at = this.reserve(bytes.length);
    if (typeof bytes !== 'string') this.buffer.set(bytes, at);
    // A call into Node costs more than copying a few characters.
    else if (bytes.length > 24) this.buffer.write(bytes, at, 'latin1');
    else for (let i = 0; i < bytes.length; i++) this.buffer[at + i] = bytes.charCodeAt(i);
    return this;
  }

  /** Hands over what was written. The writer must not be used again. */
  take(): Buffer {
    return this.buffer.subarray(0, this.length);
  }

  private reserve(bytes: number): number {
    const at = this.length;
    this.length += bytes;
    if (this.length > this.buffer.length) {
      const larger = Buffer.allocUnsafe(Math.max(this.length + INITIAL_BYTES, this.buffer.length * 2));
      this.buffer.copy(larger, 0, 0, at);
      this.buffer = larger;
    }
    return at;
  }
}
