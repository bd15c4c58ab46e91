import type { Socket } from 'node:net';
import { encodeError } from './backend.js';
import { onData, write } from './fast-socket.js';
import { FrontendWriter } from './frontend.js';
import { Inbox } from './inbox.js';
import type { Expectation } from './reply-queue.js';
import { ReplyStream, type ReplyObserver } from './reply-stream.js';
import { SqlError } from './sql-error.js';

/** How much of a client's input to accept while none of it is being consumed. */
const BACKLOG_BYTES = 1024 * 1024;
/** How long a peer gets to take its last bytes and hang up. */
const LINGER_MS = 10_000;

export interface LinkEvents {
  /** There is more in `inbox`, or the client has sent all it will. */
  onInput(): void;
  onReply: ReplyObserver;
  /** A chunk of replies has been relayed. */
  afterReplies(): void;
  /** Called once, when the server's connection is gone. */
  onClose(error?: unknown): void;
}

/** A client's socket and its server's, with framing and back-pressure in both directions. */
export class Link {
  readonly inbox: Inbox;
  readonly replies: ReplyStream;
  /** The client has sent all that it will. What it sent is still to be forwarded. */
  inputEnded = false;
  closed = false;
  private consuming = true;
  private wake?: () => void;

  constructor(
    private readonly client: Socket,
    private readonly server: Socket,
    maxMessageBytes: number,
    private readonly events: LinkEvents,
  ) {
    this.inbox = new Inbox(maxMessageBytes);
    this.replies = new ReplyStream(events.onReply);
  }

  start(): void {
    const { client, server } = this;
    client.allowHalfOpen = true;
    onData(client, (chunk) => {
      if (this.closed) return;
      this.inbox.push(chunk);
      if (this.consuming) this.events.onInput();
      else this.throttleClient();
    });
    const endInput = (): void => {
      this.inputEnded = true;
      this.events.onInput();
    };
    client.on('end', endInput).on('error', endInput);
    client.on('close', () => {
      server.resume();
      endInput();
    });
    client.on('drain', () => server.resume());

    onData(server, (chunk) => this.relayReplies(chunk));
    server.on('drain', () => this.throttleClient());
    server.on('end', () => this.close()).on('close', () => this.close());
    server.on('error', (error) => this.close(lostServer(), error));
    client.resume();
    server.resume();
    if (server.destroyed) this.close(lostServer());
    else if (client.destroyed) endInput();
  }

  toServer(bytes: Buffer): void {
    if (this.closed) this.replies.queue.abandon();
    else if (!write(this.server, bytes)) this.throttleClient();
  }

  /** Only at a message boundary. */
  toClient(bytes: Buffer): void {
    if (this.client.writable && !write(this.client, bytes)) this.server.pause();
  }

  /** Waits until the server has answered every request that `mayRemain` does not pick, or is waiting for COPY data. */
  async catchUp(mayRemain: (expectation: Expectation) => boolean = () => false): Promise<void> {
    const { queue } = this.replies;
    const isCaughtUp = (): boolean => queue.state === 'copying' || queue.every(mayRemain);
    if (isCaughtUp()) return;
    this.toServer(new FrontendWriter().flush().take());
    while (!isCaughtUp()) await new Promise<void>((resolve) => (this.wake = resolve));
    this.wake = undefined;
  }

  /** While the input is not being consumed, only a little of it is read. */
  setConsuming(consuming: boolean): void {
    this.consuming = consuming;
    this.throttleClient();
  }

  /** Everything that the client sent has been forwarded. The server answers it, and hangs up in turn. */
  endOutput(): void {
    if (this.closed) return;
    if (!this.server.writableEnded) this.server.end();
    // With nobody to read them, the remaining replies must fail as they would on a direct connection.
    if (this.client.destroyed) this.close();
  }

  /** Ends both connections, telling the client why if there is an `error`. */
  close(error?: SqlError, cause?: unknown): void {
    if (this.closed) return;
    this.closed = true;
    if (error && this.replies.atBoundary) this.toClient(encodeError(error, 'FATAL'));
    for (const socket of [this.client, this.server]) hangUp(socket);
    this.replies.queue.abandon();
    this.wake?.();
    this.events.onClose(cause);
  }

  private relayReplies(chunk: Buffer): void {
    if (this.closed) return;
    try {
      const output = this.replies.receive(chunk);
      if (output.length > 0) this.toClient(output.length === 1 ? output[0] : Buffer.concat(output));
      this.wake?.();
      this.events.afterReplies();
    } catch (error) {
      this.close(error instanceof SqlError ? error : new SqlError('XX000', 'internal error in the proxy'), error);
    }
  }

  private throttleClient(): void {
    if (this.closed) return;
    if (this.server.writableNeedDrain || (!this.consuming && this.inbox.length > BACKLOG_BYTES)) this.client.pause();
    else if (this.client.isPaused()) this.client.resume();
  }
}

function lostServer(): SqlError {
  return new SqlError('08006', 'lost the connection to the server');
}

/** Closing a socket with unread input resets it, and the peer may then lose the last bytes. So it is read to its end. */
function hangUp(socket: Socket): void {
  if (socket.destroyed) return;
  socket.resume().end();
  let unwritten = Infinity;
  const timer = setInterval(() => {
    if (socket.writableLength === 0 || socket.writableLength >= unwritten) socket.destroy();
    unwritten = socket.writableLength;
  }, LINGER_MS).unref();
  socket.once('close', () => clearInterval(timer));
}
