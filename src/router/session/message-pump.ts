import type { Link } from '../../wire/link.js';
import { SqlError } from '../../wire/sql-error.js';

/**
 * Moves a client's messages to its server. While `relaying`, they go as they came, many to a write. While
 * `intercepting`, one of them is being answered another way, and the rest wait their turn.
 */
export class MessagePump {
  phase: 'relaying' | 'intercepting' = 'relaying';
  /** Where the messages start that have been noted and not yet written. */
  private unsent = 0;

  /** `note` looks at the next message, and returns false to leave it in the inbox: for an interception, or for more input. */
  constructor(
    private readonly link: Link,
    private readonly note: (size: number) => boolean,
    private readonly onResume: () => void,
  ) {}

  run(): void {
    const { link } = this;
    const { inbox } = link;
    if (this.phase !== 'relaying' || link.closed) return;
    try {
      do {
        this.unsent = inbox.position;
        for (let size; (size = inbox.sizeAt(inbox.position)) > 0 && this.note(size);) inbox.position += size;
        this.flush();
      } while (this.phase === 'relaying' && inbox.refill());
      if (this.phase === 'relaying' && link.inputEnded) link.endOutput();
    } catch (error) {
      this.intercept(() => this.reject(error));
    }
  }

  /** From `note`: the server gets these bytes in place of the message. */
  substitute(size: number, bytes: Buffer): true {
    this.flush();
    this.link.toServer(bytes);
    this.unsent += size;
    return true;
  }

  /** From `note`: holds the input until `work` is done. It may consume messages by moving the inbox's position. */
  intercept(work: () => Promise<void>): false {
    this.flush();
    this.phase = 'intercepting';
    this.link.setConsuming(false);
    const resume = (): void => {
      this.phase = 'relaying';
      this.link.setConsuming(true);
      this.run();
      this.onResume();
    };
    Promise.resolve()
      .then(work)
      .then(resume, (error: unknown) => this.link.close(new SqlError('XX000', 'internal error in the proxy'), error));
    return false;
  }

  /** From `note`: `work` takes the place of the message. */
  consume(size: number, work: () => Promise<void>): false {
    return this.intercept(() => {
      this.link.inbox.position += size;
      return work();
    });
  }

  private flush(): void {
    const { buffer, position } = this.link.inbox;
    if (position > this.unsent) {
      this.link.toServer(position - this.unsent === buffer.length ? buffer : buffer.subarray(this.unsent, position));
    }
    this.unsent = position;
  }

  /** Ends the connection over a message that cannot be read, once the ones before it have been answered. */
  private async reject(error: unknown): Promise<void> {
    if (!(error instanceof SqlError)) throw error;
    await this.link.catchUp();
    this.link.close(error, error);
  }
}
