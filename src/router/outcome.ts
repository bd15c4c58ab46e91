import type { QueryClass } from '../spoof/plan.js';
import type { Reason } from '../spoof/reason.js';

export type RouteName = 'pass' | 'rows' | 'aggregate';

/** What became of one statement, as `SHOW tidbit.last` tells it. */
export interface Outcome {
  readonly route: RouteName;
  readonly class?: QueryClass;
  readonly reason?: Reason;
  /** Ctids sent on the rows route; rows counted on the aggregate route. */
  readonly hits?: number;
  readonly engineMs?: number;
}

export function passed(reason: Reason, queryClass?: QueryClass): Outcome {
  return { route: 'pass', class: queryClass, reason };
}

/** This way of answering a statement does not work. The connection is as it was, and the client has seen nothing. */
export class Declined extends Error {
  constructor(
    readonly reason: Reason,
    /** Of the server's error, if there was one. Its message may quote values, so it is not kept. */
    readonly sqlState?: string,
  ) {
    super(reason);
  }
}

/** The statement has failed for good, or was skipped after an earlier error. The client has been told. */
export class Interrupted extends Error {}
