import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { AgentMirror } from '../../src/agent/agent-mirror.js';
import type { Update } from '../../src/agent/messages.js';
import type { Attempt } from '../../src/router/session/attempt.js';
import { Standby } from '../../src/router/standby.js';

const TABLE = 1;

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

/** Minutes of refreshes on a fake clock, in front of a standby that has replayed only the first generation. */
function stuckStandby() {
  const live = new Set<string>();
  const agent = new AgentMirror('proxy', {
    send: (command) => void (command.kind === 'release' && live.delete(command.id)),
    request: async () => {},
  });
  const standby = new Standby(agent);
  agent.keepEpochs(() => standby.epochs);
  standby.start();
  agent.apply({ kind: 'indexes', indexes: [{ tableOid: TABLE }] } as unknown as Update);

  let serial = 0;
  // The generation that the standby has would be the last one that it is asked about.
  const attempt = {
    ask: async ({ sql }: { sql: string }) => [
      sql.split(',').map((_, at, all) => Buffer.of(Number(at === all.length - 1 && live.has('0')))),
    ],
  } as unknown as Attempt;
  return {
    live,
    /** Returns the generation that the last query got, if there were queries. */
    async run(seconds: number, { querying = false } = {}) {
      let lease;
      for (let step = 0; step < seconds * 10; step++) {
        const id = String(serial++);
        live.add(id);
        agent.apply({ kind: 'generation', table: TABLE, id, facts: { oid: TABLE } } as unknown as Update);
        lease?.release();
        if (querying) lease = await standby.lease(attempt, TABLE, false);
        vi.advanceTimersByTime(100);
      }
      lease?.release();
      return lease?.id;
    },
  };
}

test("a table's first generation outlasts minutes without a query, among few others", async () => {
  const { run, live } = stuckStandby();
  await run(280);
  expect(await run(1, { querying: true })).toBe('0');
  expect(live.size).toBeLessThanOrEqual(14);
});

test('a stuck standby loses its generation after five minutes, however busy it is', async () => {
  const { run, live } = stuckStandby();
  expect(await run(290, { querying: true })).toBe('0');
  expect(await run(20, { querying: true })).toBeUndefined();
  expect(live).not.toContain('0');
});
