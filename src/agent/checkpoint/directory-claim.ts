import { readFile, rm, stat, utimes, writeFile } from 'node:fs/promises';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { makeDirectory, unlessMissing } from './disk.js';

/** A claim that has not been renewed for this long is void. */
const LIFETIME_MS = 30_000;
export const RENEW_MS = LIFETIME_MS / 6;

/**
 * Keeps two proxies from removing each other's files, which would cost them their checkpoints though never an answer.
 * Reading needs no claim. The file names the directory's inode, so a copy of the directory is free.
 */
export class DirectoryClaim {
  held = false;
  private readonly file: string;

  constructor(private readonly directory: string) {
    this.file = join(directory, 'owner');
  }

  /** Takes or renews the claim. Throws if another proxy has it. */
  async assert(): Promise<void> {
    this.held = false;
    await makeDirectory(this.directory);
    const { ino } = await stat(this.directory, { bigint: true });
    const ours = `${ino} ${process.pid} ${hostname()}`;
    const found = await readFile(this.file, 'utf8').catch(unlessMissing);
    if (found === ours) {
      await utimes(this.file, new Date(), new Date());
    } else {
      const [inode, pid, host] = found?.split(' ') ?? [];
      const fresh = inode === String(ino) && Date.now() - (await stat(this.file)).mtimeMs < LIFETIME_MS;
      if (fresh && (host !== hostname() || isRunning(Number(pid)))) {
        throw new Error(`${this.directory} is in use by process ${pid} on ${host}; give each proxy its own data-dir`);
      }
      if (found !== undefined) await rm(this.file, { force: true });
      await writeFile(this.file, ours, { flag: 'wx', mode: 0o600 });
    }
    this.held = true;
  }

  async release(): Promise<void> {
    if (this.held) await rm(this.file, { force: true });
    this.held = false;
  }
}

function isRunning(pid: number): boolean {
  try {
    return pid > 0 && process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EPERM';
  }
}
