import { once } from 'node:events';
import { chmod, lstat, unlink } from 'node:fs/promises';
import { connect, type Server } from 'node:net';

export type ListenAddress = { host: string; port: number } | { path: string };

/** Starts `server` on an address, and returns that with the port that was chosen. */
export async function bind(server: Server, address: ListenAddress, socketMode: number): Promise<ListenAddress> {
  if ('path' in address && (await isAbandoned(address.path))) await unlink(address.path);
  await once(server.listen(address), 'listening');
  const bound = server.address();
  if (typeof bound !== 'string') return { host: bound!.address, port: bound!.port };
  await chmod(bound, socketMode);
  return address;
}

/** Whether a killed process left its socket here. A live socket, and any other kind of file, is not ours to remove. */
async function isAbandoned(path: string): Promise<boolean> {
  if (!(await lstat(path).catch(() => undefined))?.isSocket()) return false;
  const probe = connect(path);
  try {
    await once(probe, 'connect');
    return false;
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'ECONNREFUSED';
  } finally {
    probe.destroy();
  }
}

export function formatListenAddress(address: ListenAddress): string {
  if ('path' in address) return address.path;
  return `${address.host.includes(':') ? `[${address.host}]` : address.host}:${address.port}`;
}
