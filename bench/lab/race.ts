import { createHash } from 'node:crypto';
import type { Pick, Query } from '../workloads/workload.js';
import { CONTENDERS, type ByContender, type Contender, type ContenderName } from './contender.js';
import { median } from './statistics.js';

/** In each round a contender runs until either limit is reached, so a slow one runs once and a fast one often. */
const TURN_MS = 60;
const TURN_RUNS = 15;

/** Remembers each statement's first answer, and throws if a later one differs. */
export class Answers {
  /** How many answers have been compared with an earlier one. */
  compared = 0;
  private readonly first = new Map<string, { digest: string; rows: number; from: ContenderName }>();

  check(from: ContenderName, sql: string, rows: unknown[][]): void {
    const lines = rows.map((row) => row.map(String).join('\t'));
    if (!sql.includes('ORDER BY')) lines.sort();
    const digest = createHash('sha1').update(lines.join('\n')).digest('hex');
    const known = this.first.get(sql);
    if (!known) return void this.first.set(sql, { digest, rows: rows.length, from });
    if (known.from !== from) this.compared++;
    if (known.digest !== digest) {
      throw new Error(
        `${CONTENDERS[from]} (${rows.length} rows) and ${CONTENDERS[known.from]} (${known.rows} rows) disagree on: ${sql}`,
      );
    }
  }
}

/** The times of one query. Contenders take turns on the same fresh constants, and their answers must agree. */
export class Race {
  readonly samples: ByContender<number[]> = {};
  /** Tidbit's route for each of its turns, or of its samples if those were taken one by one. */
  readonly routes: string[] = [];
  private rounds = 0;

  constructor(
    readonly query: Query,
    private readonly pick: Pick,
    private readonly answers: Answers,
  ) {}

  async run(contenders: Contender[], rounds: number): Promise<this> {
    for (const end = this.rounds + rounds; this.rounds < end; this.rounds++) {
      const statements = Array.from({ length: TURN_RUNS }, () => this.query.sql(this.pick));
      // Each round starts with the next contender, so that none always goes first.
      for (let turn = 0; turn < contenders.length; turn++) {
        await this.takeTurn(contenders[(this.rounds + turn) % contenders.length], statements);
      }
    }
    return this;
  }

  /** Times one statement, and returns the milliseconds. */
  async runOnce(contender: Contender, sql: string, askRoute = true): Promise<number> {
    const start = performance.now();
    const rows = await contender.run(sql);
    const elapsed = performance.now() - start;
    (this.samples[contender.name] ??= []).push(elapsed);
    if (contender.route && askRoute) this.routes.push(await contender.route());
    this.answers.check(contender.name, sql, rows);
    return elapsed;
  }

  medians(): ByContender<number> {
    return Object.fromEntries(Object.entries(this.samples).map(([name, samples]) => [name, median(samples)]));
  }

  private async takeTurn(contender: Contender, statements: string[]): Promise<void> {
    let spent = 0;
    for (const sql of statements) if ((spent += await this.runOnce(contender, sql, false)) > TURN_MS) break;
    // Only now, since no other contender has a statement between its samples.
    if (contender.route) this.routes.push(await contender.route());
  }
}

/** Runs queries untimed for a while, so that compilers and caches are warm on both sides of the connection. */
export async function warmUp(contender: Contender, queries: Query[], pick: Pick, milliseconds: number): Promise<void> {
  const end = performance.now() + milliseconds;
  for (let run = 0; performance.now() < end; run++) await contender.run(queries[run % queries.length].sql(pick));
}

/** Such as `rows`, or `aggregate 90%, pass (too many hits) 10%`. */
export function describeRoutes(routes: string[]): string {
  const counts = new Map<string, number>();
  for (const route of routes) counts.set(route, (counts.get(route) ?? 0) + 1);
  if (counts.size === 1) return routes[0];
  return [...counts]
    .sort(([, a], [, b]) => b - a)
    .map(([route, count]) => `${route} ${Math.round((100 * count) / routes.length) || '<1'}%`)
    .join(', ');
}
