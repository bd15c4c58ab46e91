import { readFileSync } from 'node:fs';
import { expect } from 'vitest';
import type { Harness } from './harness.js';

/** A fenced block of a page. A `text` block that follows it with no prose between is what it should print. */
export interface Example {
  code: string;
  output?: string;
  /** Such as `docs/search.md:12`. */
  place: string;
}

const BLOCK = /^```(\w*)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?/gms;

/** The blocks of one language in a page, whose path starts from the root of the project. */
export function docExamples(page: string, language: string): Example[] {
  const text = readFileSync(new URL(`../../${page}`, import.meta.url), 'utf8');
  const blocks = [...text.matchAll(BLOCK)].filter((block) => block[1] === language);
  if (blocks.length === 0) throw new Error(`${page} has no ${language} block`);
  return blocks.map(({ 2: code, 3: output, index }) => ({
    code,
    output,
    place: `${page}:${text.slice(0, index).split('\n').length}`,
  }));
}

/**
 * Runs every `sql` block of a page through the proxy, in order. A statement ends with a semicolon at the end of a line.
 * One that has `-- route: rows` or `-- route: aggregate` after it must take that route, with Postgres's answer. A
 * block's output is that of its last statement, as psql aligns it; padding and the count of rows are ignored.
 */
export async function runDocExamples(harness: Harness, page: string): Promise<void> {
  for (const { code, output, place } of docExamples(page, 'sql')) {
    let table: string[][] = [];
    for (const text of statementsOf(code)) {
      const route = /-- route: (rows|aggregate)$/.exec(text)?.[1] as 'rows' | 'aggregate' | undefined;
      if (route) await harness.accelerated(text, undefined, route);
      const { fields, rows } = await harness.proxy.query({ text, rowMode: 'array' }).catch((cause: Error) => {
        throw new Error(`${place}: ${cause.message}`, { cause });
      });
      table = [fields.map(({ name }) => name), ...rows.map((row) => row.map((value) => value ?? ''))];
    }
    if (output !== undefined) expect(table.map(lineOf), place).toEqual(linesOf(output));
  }
}

function statementsOf(code: string): string[] {
  const statements = [''];
  for (const line of code.split('\n')) {
    const text = (statements[statements.length - 1] += `${line}\n`);
    const inDollarQuotes = text.split('$$').length % 2 === 0;
    if (/;\s*(--.*)?$/.test(line) && !inDollarQuotes) statements.push('');
  }
  return statements.map((text) => text.trim()).filter(Boolean);
}

function lineOf(cells: string[]): string {
  return cells
    .join('|')
    .replace(/ *\| */g, '|')
    .trim();
}

function linesOf(output: string): string[] {
  const [header, , ...rows] = output.replace(/(\n\(\d+ rows?\))?\n$/, '').split('\n');
  return [header, ...rows].map((line) => lineOf([line]));
}
