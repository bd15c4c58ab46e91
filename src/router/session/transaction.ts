/** `unknown`: a COMMIT or ROLLBACK has run since the last ReadyForQuery, and its tag does not say what is left. */
export type TransactionStatus = 'idle' | 'block' | 'failed' | 'unknown';

/**
 * What has been sent since the last Sync, and would be lost with the implicit transaction if an attempt failed.
 * `reads` are SELECTs that might as well have run in a transaction of their own.
 */
export type PipelineWork = 'none' | 'reads' | 'effects';

const TAKES_NO_SNAPSHOT = /^\s*(?:begin|start|set|show|lock|savepoint)\b[^;]*(?:;\s*)?$/i;

/** The state of a connection's transaction. `status` holds once the server has answered everything sent. */
export class Transaction {
  status: TransactionStatus = 'idle';
  work: PipelineWork = 'none';
  /** A statement has run since the last ReadyForQuery, and may have changed a setting that is not reported yet. */
  unreported = false;
  /** The agent's epoch just before the transaction's first snapshot. */
  epoch: number | undefined;

  /** Call before sending anything that the server will analyse or run. */
  willRun(sql: string, epoch: number): void {
    if (this.epoch === undefined && !TAKES_NO_SNAPSHOT.test(sql)) this.epoch = epoch;
  }

  addWork(work: PipelineWork): void {
    if (this.work !== 'effects') this.work = work;
  }

  /** `tag` is left out for the tags of plain reads and writes. */
  completed(tag?: string): void {
    if (tag === 'BEGIN' || tag === 'START TRANSACTION') {
      this.status = 'block';
      return;
    }
    this.unreported = true;
    if (tag === 'COMMIT' || tag === 'ROLLBACK' || tag === 'PREPARE TRANSACTION') this.status = 'unknown';
  }

  ready(indicator: string): void {
    this.status = indicator === 'I' ? 'idle' : indicator === 'T' ? 'block' : 'failed';
    this.unreported = false;
    if (this.status === 'idle') this.epoch = undefined;
  }
}
