import { pino, type Logger } from 'pino';

/** JSON lines on standard output, or plain ones if that is a terminal. */
export function createLogger(level: string): Logger {
  const options = { level, redact: ['password', '*.password', '*.connectionString', 'err.client'] };
  if (!process.stdout.isTTY) return pino(options);
  return pino({ ...options, base: null }, { write: (line) => void process.stdout.write(plainLine(line)) });
}

export function plainLine(json: string): string {
  const { time, level, msg, ...fields } = JSON.parse(json) as { time: number; level: number; msg?: string };
  const words = [
    new Date(time).toTimeString().slice(0, 8),
    pino.levels.labels[level].toUpperCase().padEnd(5),
    msg ?? '',
    ...Object.entries(fields).map(
      ([name, value]) =>
        `${name}=${typeof value === 'string' && /^[^\s"]+$/.test(value) ? value : JSON.stringify(value)}`,
    ),
  ];
  return `${printable(words.join(' '))}\n`;
}

/** Users choose the names of roles and tables, and must not steer an operator's terminal with them. */
export function printable(text: string): string {
  return text.replace(/\p{Cc}/gu, (control) => `\\x${control.charCodeAt(0).toString(16).padStart(2, '0')}`);
}
