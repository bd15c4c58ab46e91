import { expect, test } from 'vitest';
import type { Contender } from '../../bench/lab/contender.js';
import { Answers, describeRoutes, Race } from '../../bench/lab/race.js';
import { geometricMean, median, percentile } from '../../bench/lab/statistics.js';
import { seededPick } from '../../bench/workloads/workload.js';

function race(sql: string, baseline: unknown[][], tidbit: unknown[][]): Promise<Race> {
  const contenders: Contender[] = [
    { name: 'btree', run: async () => baseline },
    { name: 'tidbit', run: async () => tidbit },
  ];
  return new Race({ name: 'query', sql: () => sql }, seededPick(1), new Answers()).run(contenders, 1);
}

test('a wrong answer ends the race, and names the statement', async () => {
  await expect(race('SELECT a', [['1']], [['2']])).rejects.toThrow(/Tidbit .* and B-trees .* disagree on: SELECT a/);
  await expect(race('SELECT a', [['1']], [['1'], ['1']])).rejects.toThrow('disagree');
});

test('the order of rows counts only under ORDER BY', async () => {
  await expect(race('SELECT a', [['1'], ['2']], [[2n], [1n]])).resolves.toBeInstanceOf(Race);
  await expect(race('SELECT a ORDER BY a', [['1'], ['2']], [['2'], ['1']])).rejects.toThrow('disagree');
});

test('samples and routes are summarised', () => {
  expect([median([9, 1, 10]), median([4, 1, 10, 2])]).toEqual([9, 3]);
  expect(percentile([...Array(200).keys()].reverse(), 0.99)).toBe(197);
  expect(geometricMean([1, 100])).toBeCloseTo(10);
  expect(describeRoutes(['rows', 'rows'])).toBe('rows');
  expect(describeRoutes(['pass', 'rows', 'rows', 'rows'])).toBe('rows 75%, pass 25%');
});
