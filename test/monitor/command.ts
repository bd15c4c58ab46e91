import { execFile } from 'node:child_process';
import { CLI } from '../support/proxy.js';

/** Runs the built `tidbit` to its end, without the caller's settings. */
export function tidbit(...args: string[]): Promise<{ code: unknown; out: string; err: string }> {
  return new Promise((resolve) =>
    execFile(process.execPath, [CLI, ...args], { env: { HOME: '/nonexistent' }, timeout: 30_000 }, (error, out, err) =>
      resolve({ code: error ? error.code : 0, out, err }),
    ),
  );
}
