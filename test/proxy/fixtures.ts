import { afterEach, beforeEach, expect } from 'vitest';
import type { Harness } from '../support/harness.js';
import { m, WireClient } from '../support/wire-client.js';

/** A table `t` whose columns are all indexed, apart from `other`. */
export async function createItems(t: Harness, rows = 4000): Promise<void> {
  await t.direct.query(`
    CREATE TABLE t (id int PRIMARY KEY, a int, b smallint, big bigint, s text, f bool, d date, other int);
    INSERT INTO t
    SELECT i, nullif(i % 7, 0), i % 50, i * 1000003::bigint, (ARRAY['red', 'Red', 'é', 'it''s', '', NULL])[1 + i % 6],
      (ARRAY[true, false, NULL])[1 + i / 5 % 3], date '2024-01-01' + i % 400, i % 11
    FROM generate_series(1, ${rows}) i;
    ANALYZE t`);
  await t.proxy.query('CREATE INDEX t_ix ON t USING tidbit (id, a, b, big, s, f, d)');
}

/** Two raw connections for each test, one direct and one through the proxy, that must get the very same replies. */
export class Twins {
  direct!: WireClient;
  proxy!: WireClient;

  /** Sends the messages to each in turn. `until` and `count` say where the replies end, if not with ReadyForQuery. */
  async same(messages: Buffer[], until?: string, count?: number): Promise<string[]> {
    const read = (client: WireClient) =>
      until ? client.send(...messages).until(until, count) : client.exchange(...messages);
    const want = await read(this.direct);
    expect(await read(this.proxy)).toEqual(want);
    return want;
  }

  async takes(route: string, ...messages: Buffer[]): Promise<string[]> {
    const replies = await this.same(messages);
    expect(await this.proxy.route()).toBe(route);
    return replies;
  }

  run(sql: string): Promise<string[]> {
    return this.same([m.query(sql)]);
  }
}

export function useTwins(t: Harness): Twins {
  const twins = new Twins();
  beforeEach(async () => {
    const options = `-c search_path=${t.schema} -c tidbit.mode=force`;
    twins.direct = await WireClient.open(t.database.url(), { options });
    twins.proxy = await WireClient.open(t.server.url(), { options });
  });
  afterEach(() => {
    twins.direct.end();
    twins.proxy.end();
  });
  return twins;
}

/** A seeded generator of numbers from 0 up to `below`, for tests whose steps depend on each other. */
export function seeded(seed: number): (below: number) => number {
  return (below) => Math.floor(((seed = (seed * 48271) % 2147483647) / 2147483647) * below);
}
