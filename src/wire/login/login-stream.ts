import type { Socket } from 'node:net';
import { HEADER_BYTES } from '../protocol.js';
import { protocolViolation } from '../sql-error.js';

/** Reading goes on this far ahead of need, so that a peer who hangs up is noticed. */
const READ_AHEAD_BYTES = 16 * 1024;

/** The peer of a `LoginStream` went away. */
export class ConnectionLost extends Error {
  constructor(readonly socket: Socket) {
    super('connection closed');
  }
}

/** Reads a socket piece by piece during the login, which is a dialogue and needs no speed. */
export class LoginStream {
  private buffered: Buffer = Buffer.alloc(0);
  private closed = false;
  private readonly waiting: (() => void)[] = [];

  constructor(readonly socket: Socket) {
    this.closed = socket.destroyed;
    socket.on('data', this.onData).on('end', this.onClose).on('close', this.onClose);
    // An error also closes the socket, which is all that matters here. This stays, so that none is ever unhandled.
    socket.on('error', () => {});
  }

  /** Bytes that have arrived and have not been read. */
  get unread(): number {
    return this.buffered.length;
  }

  async peek(length: number): Promise<Buffer> {
    while (this.buffered.length < length) {
      if (this.closed) throw new ConnectionLost(this.socket);
      this.socket.resume();
      await new Promise<void>((resolve) => this.waiting.push(resolve));
    }
    return this.buffered.subarray(0, length);
  }

  async read(length: number): Promise<Buffer> {
    const bytes = await this.peek(length);
    this.buffered = this.buffered.subarray(length);
    return bytes;
  }

  /** One whole message, with its header. */
  async readMessage(maxBytes: number): Promise<Buffer> {
    const length = (await this.peek(HEADER_BYTES)).readUInt32BE(1);
    if (length < 4 || length > maxBytes) {
      throw protocolViolation('invalid message length', `A message of the login has 4 to ${maxBytes} bytes.`);
    }
    return this.read(length + 1);
  }

  write(bytes: Buffer | string): void {
    if (this.socket.writable) this.socket.write(bytes);
  }

  /** Gives up the socket, paused and with the unread bytes put back. */
  release(): Socket {
    if (this.closed || this.socket.destroyed) throw new ConnectionLost(this.socket);
    this.socket.pause().off('data', this.onData).off('end', this.onClose).off('close', this.onClose);
    if (this.buffered.length > 0) this.socket.unshift(this.buffered);
    return this.socket;
  }

  private readonly onData = (chunk: Buffer): void => {
    this.buffered = Buffer.concat([this.buffered, chunk]);
    if (this.buffered.length >= READ_AHEAD_BYTES) this.socket.pause();
    for (const wake of this.waiting.splice(0)) wake();
  };

  private readonly onClose = (): void => {
    this.closed = true;
    for (const wake of this.waiting.splice(0)) wake();
  };
}
