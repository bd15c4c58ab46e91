import { Backend, HEADER_BYTES } from './protocol.js';
import { ReplyQueue } from './reply-queue.js';
import { protocolViolation } from './sql-error.js';

/** Sees every whole message but rows, in place, after its request has. `relayed` says whether the client gets it. */
export type ReplyObserver = (buffer: Buffer, start: number, end: number, relayed: boolean) => void;

/**
 * Relays the server's bytes to the client, message by message, without decoding them. Rows are passed on as they
 * come; any other message is held until it is whole. A request that asks to see its reply can keep it from the client.
 */
export class ReplyStream {
  readonly queue = new ReplyQueue();
  private output: Buffer[] = [];
  /** The start of a message that must be whole. */
  private partial: Buffer[] = [];
  private partialBytes = 0;
  private wanted = 0;
  /** What is left of a row whose start has been relayed. */
  private streaming = 0;

  constructor(private readonly observe: ReplyObserver) {}

  /** Whether the client has got only whole messages. */
  get atBoundary(): boolean {
    return this.streaming === 0;
  }

  /** Sends a message ahead of the one that `onMessage` is looking at. */
  insert(message: Buffer): void {
    this.output.push(message);
  }

  /** An `onMessage` that gives the client whatever `translate` returns for each message. */
  translating(translate: (message: Buffer) => Buffer | undefined): (message: Buffer) => boolean {
    return (message) => {
      const shown = translate(message);
      if (shown && shown !== message) this.insert(shown);
      return shown === message;
    };
  }

  /** Takes a chunk from the server, which it may keep, and returns what to write to the client. */
  receive(chunk: Buffer): Buffer[] {
    const output: Buffer[] = (this.output = []);
    if (this.partialBytes > 0) {
      this.partial.push(chunk);
      this.partialBytes += chunk.length;
      if (this.partialBytes < this.wanted) return output;
      chunk = Buffer.concat(this.partial);
      this.partial = [];
      this.partialBytes = 0;
    }

    const { queue } = this;
    let relayFrom = 0;
    let at = this.streaming;
    this.wanted = HEADER_BYTES;
    while (at + HEADER_BYTES <= chunk.length) {
      const type = chunk[at];
      const end = at + 1 + chunk.readInt32BE(at + 1);
      if (end < at + HEADER_BYTES) throw protocolViolation('invalid message length from the server');
      const { head } = queue;
      if ((type === Backend.DataRow || type === Backend.CopyData) && (!head?.onMessage || head.streamsRows)) {
        at = end;
        continue;
      }
      if (end > chunk.length) {
        this.wanted = end - at;
        break;
      }

      let relayed = true;
      if (head?.onMessage && !isUnsolicited(chunk, at)) {
        if (at > relayFrom) output.push(chunk.subarray(relayFrom, at));
        relayed = head.onMessage(chunk.subarray(at, end));
        relayFrom = relayed ? at : end;
      }
      queue.advance(type);
      this.observe(chunk, at, end, relayed);
      at = end;
    }

    this.streaming = Math.max(at - chunk.length, 0);
    if (at < chunk.length) {
      this.partial = [chunk.subarray(at)];
      this.partialBytes = chunk.length - at;
    }
    if (relayFrom === 0 && at >= chunk.length) output.push(chunk);
    else if (at > relayFrom) output.push(chunk.subarray(relayFrom, at));
    return output;
  }
}

/** Messages that belong to the connection rather than to a request. */
function isUnsolicited(buffer: Buffer, at: number): boolean {
  const type = buffer[at];
  if (type === Backend.NotificationResponse || type === Backend.ParameterStatus) return true;
  if (type !== Backend.ErrorResponse) return false;
  // The untranslated severity follows the translated one.
  const second = buffer.indexOf(0, at + HEADER_BYTES) + 1;
  return /^V(?:FATAL|PANIC)/.test(buffer.toString('latin1', second, second + 6));
}
