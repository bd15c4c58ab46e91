import { FrontendWriter, type Bind, type Parse } from '../../wire/frontend.js';
import type { Link } from '../../wire/link.js';
import { Backend, Frontend, Target } from '../../wire/protocol.js';
import type { Ending, Expectation } from '../../wire/reply-queue.js';

/** Looks at a message of the reply, and returns what the client is to get for it, if anything. */
export type Listener = (message: Buffer) => Buffer | undefined;

export interface Failure {
  /** The ErrorResponse. Unset if the server skipped the batch after an error that the client has seen. */
  error?: Buffer;
  /** The label that the batch had when the failing request was added. */
  stage: string;
}

/** The portal and statement for what runs once. */
export const SCRATCH = 'tidbit';

/**
 * Requests of the proxy's own, sent in one write on a client's server connection. The client sees nothing of the
 * replies until `commit` is called: what listeners return is held until then, and dropped if the batch fails first.
 */
export class Batch {
  /** Labels the requests that are added next. */
  stage = '';
  failure?: Failure;
  /** The ReadyForQuery of a batch that ends in a Sync and was not committed. */
  ready?: Buffer;
  /** What the client has not got yet. */
  held: Buffer[] = [];
  committed = false;
  synced = false;

  private readonly writer = new FrontendWriter();
  private readonly steps: Expectation[] = [];
  private unanswered = 0;
  private settle?: () => void;

  constructor(private readonly link: Link) {}

  /** Parses under a name that may be in use. */
  parse(parse: Parse, listener?: Listener): this {
    this.close(Target.Statement, parse.name).writer.parse(parse);
    return this.step(Frontend.Parse, listener);
  }

  bind(bind: Bind, listener?: Listener): this {
    this.writer.bind(bind);
    return this.step(Frontend.Bind, listener);
  }

  describe(target: number, name: string, listener?: Listener): this {
    this.writer.describe(target, name);
    return this.step(Frontend.Describe, listener);
  }

  /** With `streams`, the listener sees no rows after the commit. */
  execute(portal: string, maxRows: number, listener?: Listener, streams = false): this {
    this.writer.execute(portal, maxRows);
    return this.step(Frontend.Execute, listener, streams);
  }

  close(target: number, name: string, listener?: Listener): this {
    this.writer.close(target, name);
    return this.step(Frontend.Close, listener);
  }

  /** Runs SQL without parameters, and leaves nothing behind. */
  run(sql: string, listener?: Listener): this {
    this.parse({ name: SCRATCH, sql, types: [] });
    this.bind({ portal: SCRATCH, statement: SCRATCH, formats: [], values: [], resultFormats: [] });
    return this.execute(SCRATCH, 0, listener).close(Target.Portal, SCRATCH).close(Target.Statement, SCRATCH);
  }

  /** From a listener: the client gets what was held, the message at hand, and all that follows, errors included. */
  commit(): void {
    if (this.committed || this.failure) return;
    this.committed = true;
    for (const message of this.held) this.link.replies.insert(message);
    this.held = [];
    this.settle?.();
  }

  /** From a listener: the replies are no good, though the server has not failed. */
  spoil(): void {
    if (!this.committed) this.failure ??= { stage: 'spoiled' };
  }

  /** Resolves at the commit, or else when the server has answered or skipped every request. */
  send(ending: 'sync' | 'flush'): Promise<void> {
    this.synced = ending === 'sync';
    if (this.synced) this.step(Frontend.Sync, (message) => (this.ready = message)).writer.sync();
    else this.writer.flush();
    return new Promise((resolve) => {
      this.settle = resolve;
      this.unanswered = this.steps.length;
      for (const step of this.steps) this.link.replies.queue.expect(step);
      this.link.toServer(this.writer.take());
    });
  }

  private step(request: number, listener?: Listener, streams = false): this {
    const { stage } = this;
    const step: Expectation = {
      request,
      streamsRows: false,
      onMessage: (message) => {
        if (message[0] === Backend.ErrorResponse && !this.committed) {
          this.failure = { error: message, stage };
          return false;
        }
        const shown = message[0] === Backend.ErrorResponse ? message : listener?.(message);
        if (streams && this.committed) step.streamsRows = true;
        if (shown === undefined || (this.failure && !this.committed)) return false;
        if (!this.committed) this.held.push(shown);
        else if (shown !== message) this.link.replies.insert(shown);
        return this.committed && shown === message;
      },
      onEnd: (ending: Ending) => {
        if (ending === 'skipped' && !this.committed) this.failure ??= { stage };
        if (--this.unanswered === 0) this.settle?.();
      },
    };
    this.steps.push(step);
    return this;
  }
}
