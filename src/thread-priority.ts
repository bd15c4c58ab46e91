import { getPriority, setPriority } from 'node:os';

/** Lets the main thread, which every client waits for, go before the calling one. */
export function yieldToMainThread(niceness: number): void {
  // Only on Linux does a priority belong to the thread and not to the process.
  if (process.platform !== 'linux') return;
  try {
    setPriority(Math.min(getPriority() + niceness, 19));
  } catch {
    // A sandbox may forbid it, which only costs other clients some latency.
  }
}
