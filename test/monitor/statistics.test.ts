import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { SlowStatements } from '../../src/advisor/slow-statements.js';
import { DatabaseMonitor } from '../../src/monitor/database-monitor.js';
import { BOUNDS, LatencyHistogram } from '../../src/monitor/latency-histogram.js';
import { shapeText, StatementShapes } from '../../src/monitor/statement-shapes.js';
import { Activity } from '../../src/router/activity.js';
import { passed } from '../../src/router/outcome.js';
import { toBytes } from '../../src/spoof/text.js';

const PASSED = passed('no-indexed-table');

function watch({ shown = true, slowMs = 10 } = {}) {
  vi.useFakeTimers();
  const [activity, slowStatements] = [new Activity(), new SlowStatements()];
  const monitor = new DatabaseMonitor({ activity, slowMs, slowStatements, shown });
  onTestFinished(() => {
    monitor.close();
    vi.useRealTimers();
    vi.restoreAllMocks();
  });
  const run = (sql: string, milliseconds: number) =>
    activity.record({ sql, user: 'ann', outcome: PASSED, milliseconds });
  return { activity, monitor, slowStatements, run };
}

test('a histogram counts as a list does, and its quantiles are within a bucket', () => {
  const time = fc.oneof(fc.double({ min: 0.01, max: 80_000, noNaN: true }), fc.constantFrom(...BOUNDS));
  fc.assert(
    fc.property(fc.array(time, { minLength: 1 }), fc.constantFrom(...BOUNDS), (times, bound) => {
      const histogram = new LatencyHistogram();
      for (const ms of times) histogram.add(ms);
      expect(histogram.countUpTo(bound)).toBe(times.filter((ms) => ms <= bound).length);
      const median = times.sort((a, b) => a - b)[Math.ceil(times.length / 2) - 1];
      expect(Math.abs(histogram.quantile(0.5)! - median)).toBeLessThanOrEqual(Math.max(0.01, median / 2.9));
    }),
    { seed: 1 },
  );
  expect(new LatencyHistogram().quantile(0.5)).toBeUndefined();
});

test.each([
  ["SELECT * FROM t WHERE a = 'x' AND b > 1.5 -- ann", 'SELECT * FROM t WHERE a = ? AND b > ?'],
  ["ALTER ROLE ann PASSWORD E'hunter\\'2'", 'ALTER ROLE ann PASSWORD ?'],
  [
    'SELECT $$x$$, 0xff WHERE a IN (1, 2, 3, 4, 5) OR b IN ($1,$2,$3,$4)',
    'SELECT ?, ? WHERE a IN (?, ...) OR b IN ($1, ...)',
  ],
  ["SELECT 'unfinished secret", undefined],
  ["SELECT 'it\\'s a secret, isn\\'t it'", undefined],
])('the shape of %s', (sql, text) => expect(shapeText(sql)).toBe(text));

test('shapes are bounded in number, length and age, and the busy ones survive a flood', () => {
  const shapes = new StatementShapes();
  for (let at = 0; at < 5000; at++) {
    shapes.add(toBytes(`SELECT é${at}, ${'x'.repeat(3000)}`), PASSED, 1, 1);
    if (at % 100 === 0) shapes.add('busy', PASSED, 2, 1);
  }
  const all = shapes.busiest(Infinity);
  expect(all).toHaveLength(300);
  expect(all[0]).toMatchObject({ text: 'busy', calls: 50, milliseconds: 100, sampled: false });
  expect(all[1].text).toMatch(/^SELECT é\d+, x{1900,2000}…$/);

  for (let minute = 0; minute < 4; minute++) shapes.nextMinute();
  shapes.add('busy', PASSED, 2, 1);
  expect(shapes.busiest(1)).toMatchObject([{ calls: 51 }]);
  shapes.nextMinute();
  expect(shapes.busiest(10)).toMatchObject([{ calls: 1 }]);
});

test('under load few statements are shaped, the totals stay near, and no slow one is missed', () => {
  const { monitor, slowStatements, run } = watch();
  const randoms = fc.sample(fc.noBias(fc.nat(2 ** 30 - 1)), { seed: 1, numRuns: 100_000 });
  const random = Math.random;
  Math.random = () => randoms.pop()! / 2 ** 30;
  onTestFinished(() => void (Math.random = random));
  const add = vi.spyOn(monitor.shapes, 'add');
  for (let second = 0; second < 5; second++) {
    for (let at = 0; at < 20_000; at++) run(`SELECT * FROM ${at % 4 ? 'often' : 'seldom'} WHERE id = ${at}`, 0.1);
    run('SELECT count(*) FROM big', 50);
    vi.advanceTimersByTime(1000);
  }

  expect(add.mock.calls.length).toBeLessThan(7000);
  const [often, seldom, big] = monitor.shapes.busiest(3);
  expect(Math.abs(often.calls / 75_000 - 1)).toBeLessThan(0.1);
  expect(Math.abs(seldom.calls / 25_000 - 1)).toBeLessThan(0.15);
  expect([often.sampled, big.sampled, big.calls]).toEqual([true, false, 5]);
  expect(slowStatements.all()).toEqual([{ sql: 'SELECT count(*) FROM big', user: 'ann', calls: 5, milliseconds: 250 }]);
  expect(monitor.latencies.pass.count).toBe(100_005);
});

test('each moment has its own second, and five minutes are kept', () => {
  const { monitor, run } = watch();
  for (const milliseconds of [1, 100]) {
    for (let at = 0; at < 7; at++) run('SELECT 1', milliseconds);
    vi.advanceTimersByTime(1000);
  }
  expect(monitor.timeline.moments).toMatchObject([
    { rates: { pass: 7, rows: 0 }, passed: { median: 0.9 }, accelerated: { median: undefined } },
    { rates: { pass: 7 }, passed: { median: 90 } },
  ]);
  vi.advanceTimersByTime(400_000);
  expect(monitor.timeline.moments).toHaveLength(300);
  expect(monitor.shapes.busiest(1)).toEqual([]);
});

test('with no dashboard and no advisor, statements are not even timed', () => {
  expect(watch({ shown: false, slowMs: 0 }).activity.observers.size).toBe(0);
});
