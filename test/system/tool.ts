import { spawn } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { expect } from 'vitest';
import { tether } from '../support/child.js';

export interface Output {
  code: number | null;
  stdout: string;
  stderr: string;
}

/** The path of a file in `programs/`. */
export function program(name: string): string {
  return fileURLToPath(new URL(`programs/${name}`, import.meta.url));
}

/** A running command-line tool. It sees none of the caller's `PG*` settings, and ends with this process at the latest. */
export class Tool {
  readonly child;
  /** What it has written so far. */
  readonly output: Output = { code: null, stdout: '', stderr: '' };
  readonly ended: Promise<Output>;

  constructor(command: string, args: string[], env: NodeJS.ProcessEnv = {}) {
    this.child = spawn(command, args, { env: { PATH: `${process.env.PATH}:/usr/sbin`, LC_ALL: 'C.UTF-8', ...env } });
    tether(this.child);
    for (const stream of ['stdout', 'stderr'] as const) {
      this.child[stream].setEncoding('utf8').on('data', (text) => (this.output[stream] += text));
    }
    // A tool that ends without reading its input says why in its own output.
    this.child.stdin.on('error', () => {});
    this.child.on('error', ({ message }) => (this.output.stderr += `${message}: see test/system/packages.txt`));
    this.ended = new Promise((resolve) => this.child.on('close', (code) => resolve({ ...this.output, code })));
  }
}

/** Runs a tool to its end, which must be a success. */
export async function run(command: string, args: string[], input = ''): Promise<Output> {
  const tool = new Tool(command, args);
  tool.child.stdin.end(input);
  const output = await tool.ended;
  expect(output.code, `${command}: ${output.stderr}`).toBe(0);
  return output;
}
