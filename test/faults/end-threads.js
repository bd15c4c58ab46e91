/** Preloaded into a proxy. On SIGUSR2 it ends the threads that VICTIM names: the `agent`, or the query `workers`. */
import process from 'node:process';
import { isMainThread } from 'node:worker_threads';

if (isMainThread) {
  const roles = new Map();
  process.on('worker', (thread) => {
    roles.set(thread, 'workers');
    thread.on('message', (message) => message?.kind === 'update' && roles.set(thread, 'agent'));
    thread.on('exit', () => roles.delete(thread));
  });
  process.on('SIGUSR2', async () => {
    const victims = [...roles].filter(([, role]) => role === process.env.VICTIM);
    await Promise.all(victims.map(([thread]) => thread.terminate()));
    if (victims.length > 0) process.stdout.write('threads ended\n');
  });
}
