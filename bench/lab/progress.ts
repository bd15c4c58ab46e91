import { stderr } from 'node:process';

/** Says how far a step has come: in words, or as a share of the whole. */
export type Update = (state: string | number) => void;

const CLEAR_LINE = '\r\x1b[K';
const BAR_WIDTH = 24;

/** Runs a step under a live line on a terminal. Once it is done, a line with its duration stays, there or in a log. */
export async function step<T>(title: string, work: (update: Update) => Promise<T>): Promise<T> {
  const start = performance.now();
  const draw = (state: string | number): void => {
    if (!stderr.isTTY) return;
    const line = `  ${title}  ${typeof state === 'number' ? bar(state) : state}`;
    stderr.write(CLEAR_LINE + line.slice(0, (stderr.columns || 80) - 1));
  };
  let drawn = start;
  draw('…');
  try {
    const result = await work((state) => {
      if (typeof state === 'number' && performance.now() - drawn < 100) return;
      drawn = performance.now();
      draw(state);
    });
    note(`${title} (${((performance.now() - start) / 1000).toFixed(1)} s)`);
    return result;
  } finally {
    if (stderr.isTTY) stderr.write(CLEAR_LINE);
  }
}

export function note(text: string): void {
  stderr.write(`${stderr.isTTY ? CLEAR_LINE : ''}  ${text}\n`);
}

function bar(share: number): string {
  const filled = Math.round(Math.min(share, 1) * BAR_WIDTH);
  return `${'█'.repeat(filled)}${'░'.repeat(BAR_WIDTH - filled)} ${Math.floor(Math.min(share, 1) * 100)}%`;
}
