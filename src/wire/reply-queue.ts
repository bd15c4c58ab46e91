import { Backend, Frontend } from './protocol.js';

/** How a request ended. After an error the server skips requests until the next Sync. */
export type Ending = 'done' | 'failed' | 'skipped';

/** A request that the server has yet to answer. */
export interface Expectation {
  /** Its message type. */
  readonly request: number;
  /** Sees each message of the reply, which it may keep, and returns whether the client gets it too. */
  onMessage?: ((message: Buffer) => boolean) | undefined;
  /** Rows bypass `onMessage`, and go to the client as they come, however long they are. */
  streamsRows?: boolean;
  onEnd?(ending: Ending): void;
}

/** Stands in the queue for a CopyDone or CopyFail that was sent before the server asked for data. */
const COPY_END: Expectation = { request: Frontend.CopyDone };

/** For each reply that ends a request, that request. ReadyForQuery and errors are handled apart. */
const ENDS = new Uint8Array(256);
ENDS[Backend.ParseComplete] = Frontend.Parse;
ENDS[Backend.BindComplete] = Frontend.Bind;
ENDS[Backend.CloseComplete] = Frontend.Close;
ENDS[Backend.RowDescription] = ENDS[Backend.NoData] = Frontend.Describe;
ENDS[Backend.CommandComplete] = ENDS[Backend.EmptyQueryResponse] = ENDS[Backend.PortalSuspended] = Frontend.Execute;

/** Follows which request the server is answering, as its main loop would. */
export class ReplyQueue {
  /** `skipping`: the server ignores all until a Sync. `copying`: it ignores Sync until the copy ends. */
  state: 'answering' | 'skipping' | 'copying' = 'answering';
  private requests: Expectation[] = [];
  private first = 0;
  /** The Query at the head has had an error. */
  private failing = false;

  get head(): Expectation | undefined {
    return this.first < this.requests.length ? this.requests[this.first] : undefined;
  }

  get length(): number {
    return this.requests.length - this.first;
  }

  every(test: (expectation: Expectation) => boolean): boolean {
    for (let at = this.first; at < this.requests.length; at++) if (!test(this.requests[at])) return false;
    return true;
  }

  /** Call for each request that is sent, in order, other than Flush, CopyData, CopyDone, CopyFail and Terminate. */
  expect(expectation: Expectation): void {
    const isSync = expectation.request === Frontend.Sync;
    if (this.state === 'skipping' && isSync) this.state = 'answering';
    if (this.state === 'skipping' || (this.state === 'copying' && isSync)) expectation.onEnd?.('skipped');
    else this.requests.push(expectation);
  }

  /** Call when a CopyDone or CopyFail is sent. */
  endCopy(): void {
    if (this.state === 'copying') this.state = 'answering';
    else if (this.length > 0) this.requests.push(COPY_END);
  }

  /** Call for each message from the server, after `head` has seen it. */
  advance(type: number): void {
    const request = this.head?.request;
    if (type === Backend.ReadyForQuery) {
      if (endsWithReady(request)) this.finish(this.failing ? 'failed' : 'done');
      // A COPY that fails before it reads anything leaves the server to answer a Sync that it would have ignored.
      else if (this.state === 'skipping') this.state = 'answering';
    } else if (type === Backend.ErrorResponse) {
      if (this.state === 'copying') this.state = 'answering';
      if (endsWithReady(request)) this.failing = true;
      else if (request !== undefined) this.skipToSync();
    } else if (type === Backend.CopyInResponse || type === Backend.CopyBothResponse) {
      this.beginCopy();
    } else if (ENDS[type] === request) {
      this.finish('done');
    }
  }

  /** The connection is gone. */
  abandon(): void {
    this.state = 'skipping';
    while (this.head) this.finish('skipped');
  }

  private skipToSync(): void {
    this.finish('failed');
    while (this.head && this.head.request !== Frontend.Sync) this.finish('skipped');
    if (!this.head) this.state = 'skipping';
  }

  private beginCopy(): void {
    for (let at = this.first + 1; at < this.requests.length;) {
      const expectation = this.requests[at];
      if (expectation !== COPY_END && expectation.request !== Frontend.Sync) {
        at++;
        continue;
      }
      this.requests.splice(at, 1);
      if (expectation === COPY_END) return;
      expectation.onEnd?.('skipped');
    }
    this.state = 'copying';
  }

  private finish(ending: Ending): void {
    const finished = this.requests[this.first++];
    this.failing = false;
    while (this.head === COPY_END) this.first++;
    if (this.first === this.requests.length) {
      this.requests = [];
      this.first = 0;
    } else if (this.first > 1024 && this.first * 2 > this.requests.length) {
      this.requests = this.requests.slice(this.first);
      this.first = 0;
    }
    finished.onEnd?.(ending);
  }
}

function endsWithReady(request: number | undefined): boolean {
  return request === Frontend.Sync || request === Frontend.Query || request === Frontend.FunctionCall;
}
