import { randomUUID } from 'node:crypto';
import { chmod, mkdir, open, rename, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';

export const TEMPORARY = /^[0-9a-f-]{36}\.tmp$/;

/** Makes a directory, and any above it, for its owner alone. */
export async function makeDirectory(path: string): Promise<void> {
  const first = await mkdir(path, { recursive: true, mode: 0o700 });
  // A copy may have come with wider permissions.
  await chmod(path, 0o700);
  for (let made = path; first && made.length >= first.length; made = dirname(made)) await syncDirectory(dirname(made));
}

/** The file gets all of its content or none. Its name is durable only after `syncDirectory`. */
export async function replaceFile(directory: string, name: string, content: Uint8Array): Promise<void> {
  const temporary = join(directory, `${randomUUID()}.tmp`);
  const file = await open(temporary, 'wx', 0o600);
  try {
    await file.writeFile(content);
    await file.sync();
    await file.close();
    await rename(temporary, join(directory, name));
  } catch (error) {
    await Promise.allSettled([file.close(), rm(temporary, { force: true })]);
    throw error;
  }
}

export async function syncDirectory(path: string): Promise<void> {
  const directory = await open(path, 'r');
  await directory.sync().finally(() => directory.close());
}

/** For a `catch`: a path that does not exist gives `undefined`. */
export function unlessMissing(error: NodeJS.ErrnoException): undefined {
  if (error.code !== 'ENOENT' && error.code !== 'ENOTDIR') throw error;
  return undefined;
}
