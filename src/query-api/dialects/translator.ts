import { Piscina } from 'piscina';
import { asset } from '../../assets.js';
import { SqlError } from '../../wire/sql-error.js';
import type { Answer, Task } from './worker.js';

const IDLE_MS = 60_000;

/**
 * Translates in a thread, which starts with the first statement and alone loads node-sql-parser. A slow parse then
 * holds up no Postgres client, and can be stopped.
 */
export class Translator {
  private thread?: Piscina<Task, Answer>;

  async translate(task: Task, signal: AbortSignal): Promise<string> {
    this.thread ??= new Piscina<Task, Answer>({
      filename: asset('dist/query-api/dialects/worker.js').href,
      minThreads: 0,
      maxThreads: 1,
      idleTimeout: IDLE_MS,
      resourceLimits: { maxOldGenerationSizeMb: 256 },
    });
    const answer = await this.thread.run(task, { signal });
    if (typeof answer === 'string') return answer;
    throw new SqlError(answer.code, answer.message, answer.extra);
  }

  async close(): Promise<void> {
    await this.thread?.destroy();
  }
}
