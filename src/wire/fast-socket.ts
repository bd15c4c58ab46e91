/**
 * Shortcuts past Node's streams for plain sockets. Relaying a small message is mostly two system calls, and the streams
 * add about a tenth to it. Both shortcuts use parts of `net.Socket` that are not documented, so each checks for them,
 * and takes the ordinary way if they are missing. TLS sockets always do.
 */
import { writeSync } from 'node:fs';
import type { Socket } from 'node:net';
import { TLSSocket } from 'node:tls';

interface Internals {
  _handle?: { fd?: number; useUserBuffer?(buffer: Buffer): void } | null;
  [symbol: symbol]: unknown;
}

/** Every socket reads into this, and what it read is copied out at once. */
const landing = Buffer.allocUnsafeSlow(64 * 1024);

/** Like the `data` event of a paused socket. It is the `onread` option, which Node offers only to new sockets. */
export function onData(socket: Socket, receive: (chunk: Buffer) => void): void {
  socket.on('data', receive);
  const internals = socket as unknown as Internals;
  const symbols = Object.getOwnPropertySymbols(socket);
  const [buffer, callback] = ['kBuffer', 'kBufferCb'].map((name) =>
    symbols.find(({ description }) => description === name),
  );
  // Bytes that the stream already holds would be overtaken.
  if (socket instanceof TLSSocket || socket.readableLength > 0) return;
  if (!buffer || !callback || !internals._handle?.useUserBuffer) return;

  internals[buffer] = landing;
  internals[callback] = (length: number): void => {
    const chunk = Buffer.allocUnsafe(length);
    landing.copy(chunk, 0, 0, length);
    receive(chunk);
  };
  internals._handle.useUserBuffer(landing);
}

/** Like `socket.write`. If nothing is queued, it tries the system call itself first. */
export function write(socket: Socket, bytes: Buffer): boolean {
  const fd = socket instanceof TLSSocket ? undefined : (socket as unknown as Internals)._handle?.fd;
  if (fd === undefined || fd < 0 || socket.writableLength > 0 || !socket.writable) return socket.write(bytes);
  let written = 0;
  try {
    written = writeSync(fd, bytes);
  } catch {
    // The buffer is full or the peer is gone, and the stream knows what to do about either.
  }
  return written === bytes.length || socket.write(bytes.subarray(written));
}
