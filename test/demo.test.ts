import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { connect, lastStatement, queryOnce } from './support/client.js';
import { until } from './support/until.js';

function startDemo(...args: string[]) {
  const child = spawn(process.execPath, ['--import=tsx', 'bench/demo.ts', ...args]);
  onTestFinished(() => void child.kill());
  const demo = { child, output: '', closed: once(child, 'close') };
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (demo.output += chunk));
  return demo;
}

test('the demo accelerates its queries, stays up for clients, and leaves nothing behind on Ctrl-C', async () => {
  const demo = startDemo('--rows', '200k');
  await until(() => demo.output.includes('Ctrl-C') || demo.child.exitCode !== null, { timeout: 50_000 });
  expect(demo.output.match(/same answer, route (rows|aggregate)/g), demo.output).toHaveLength(4);

  const [proxied, direct] = [...demo.output.matchAll(/psql (\S+)/g)].map(([, url]) => url);
  const client = await connect(proxied);
  const count = `SELECT count(*) FROM flights WHERE origin = 'ORD' AND delay > 30`;
  expect((await client.query(count)).rows).toEqual((await queryOnce(direct, count)).rows);
  expect(await lastStatement(client)).toMatchObject({ route: 'aggregate' });
  const [{ data_directory: directory }] = (await queryOnce(direct, 'SHOW data_directory')).rows;

  demo.child.kill('SIGINT');
  expect(await demo.closed).toEqual([0, null]);
  expect(existsSync(directory)).toBe(false);
  for (const url of [proxied, direct]) await expect(connect(url)).rejects.toThrow('ECONNREFUSED');
});

test('the demo explains a bad option', async () => {
  const demo = startDemo('--rows', 'many');
  expect(await demo.closed).toEqual([1, null]);
  expect(demo.output).toContain('Give at least 10000');
});
