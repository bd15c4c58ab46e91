import { SqlError } from '../sql-error.js';
import type { StartupMessage } from './startup-packet.js';

const MODES = ['auto', 'off', 'force', 'require'];

/** To the server `tidbit.mode` is a placeholder that takes any text, so a misspelt mode would go unnoticed. */
export function checkStartupMode({ parameters }: StartupMessage): void {
  const settings = parameters.flatMap(([name, value]) => (name === 'options' ? settingsIn(value) : [[name, value]]));
  for (const [name, value] of settings) {
    if (name.toLowerCase() === 'tidbit.mode' && !MODES.includes(value.toLowerCase())) {
      const text = Buffer.from(value, 'latin1').toString();
      throw new SqlError('22023', `invalid value for parameter "tidbit.mode": "${text}"`, {
        hint: `Available values: ${MODES.join(', ')}.`,
      });
    }
  }
}

/** Finds `-c name=value`, `-cname=value` and `--name=value`. Spaces divide words unless a backslash escapes them. */
function settingsIn(options: string): string[][] {
  const words = (options.match(/(?:\\.|[^\\ \t-\r])+/gs) ?? []).map((word) => word.replace(/\\(.)/gs, '$1'));
  return words.flatMap((word, index) => {
    const match = /^-[c-]([^=]+)=(.*)$/s.exec(words[index - 1] === '-c' ? `-c${word}` : word);
    return match ? [match.slice(1)] : [];
  });
}
