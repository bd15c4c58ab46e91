import { printable } from '../server/logger.js';

/** Lines up columns under a header. Those named in `right` are aligned to the right. */
export function formatTable(header: string[], rows: string[][], right: string[] = []): string {
  const lines = [header, ...rows].map((row) => row.map(printable));
  const widths = header.map((_, column) => Math.max(...lines.map((line) => line[column].length)));
  const pad = (cell: string, column: number): string =>
    right.includes(header[column]) ? cell.padStart(widths[column]) : cell.padEnd(widths[column]);
  return lines.map((line) => line.map(pad).join('  ').trimEnd()).join('\n');
}
