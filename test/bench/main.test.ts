import { execFile } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import type { Report } from '../../bench/report/figure.js';

const bench = (...args: string[]) => promisify(execFile)(process.execPath, ['--import=tsx', 'bench/main.ts', ...args]);

test('a small run compares answers, and reports them as a table, JSON and a chart', async () => {
  const folder = mkdtempSync(join(tmpdir(), 'tidbit-report-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const { stdout } = await bench('--rows', '50k', '--only', 'Q5', '--write', folder);
  expect(stdout).toMatch(/^Q5 .* ms .*× B-trees +≥ 60 +(met|MISSED) +aggregate$/m);

  const report: Report = JSON.parse(readFileSync(join(folder, 'benchmark.json'), 'utf8'));
  expect(report.answersCompared).toBeGreaterThan(0);
  expect(Object.keys(report.figures[0].values).sort()).toEqual(['btree', 'duckdb', 'postgres', 'tidbit']);
  const chart = readFileSync(join(folder, 'benchmark.svg'), 'utf8');
  expect(chart).toContain('>Q5</text>');
  expect(chart).not.toMatch(/NaN|undefined/);
});

test('an unknown section is refused, with the choices', async () => {
  await expect(bench('--only', 'q7')).rejects.toThrow('Choose from q1, q2a');
});
