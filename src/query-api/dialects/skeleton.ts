import { createRequire } from 'node:module';
import type { Parser } from 'node-sql-parser';
import { isOperand, type Piece } from './pieces.js';
import { syntaxError, unsupported, type Dialect } from './scanner.js';

const require = createRequire(import.meta.url);

/** The words that the library adds or drops as it prints, which change nothing. */
const NOISE = new Set(['AS', 'ASC', 'INNER', 'OUTER']);

/** What the library sees in place of a piece. */
interface StandIn {
  word: string;
  sql: string;
}

/**
 * Has node-sql-parser read one level of a statement by the dialect's grammar, and write it out by Postgres's. It sees
 * only keywords, operators, and a made-up name for each operand. So it cannot round a number or misread a string, and
 * it meets no nesting, which costs it exponential time.
 *
 * Its trees have AND and OR on one level, but it prints them in the order that it read them, without parentheses of its
 * own. Postgres therefore applies its own precedence. That order is checked here each time.
 */
export function translateLevel(pieces: Piece[], dialect: Dialect): string[] {
  const standIns = standInsOf(pieces);
  const printed = reprint(standIns, dialect).match(/\w+|[<>!]=|<>|\|\||[^\s"`[\]]/g) ?? [];
  const expected = standIns.filter(({ word }) => !NOISE.has(word));
  const refuse = (): never => {
    const shape = standIns.map(({ word }) => word.replace(/^p\d+$/, '…')).join(' ');
    throw unsupported(`the construct "${shape.slice(0, 100)}"`);
  };

  let next = 0;
  const words = printed.flatMap((text) => {
    const word = text.toUpperCase();
    if (NOISE.has(word)) return word === 'AS' ? [word] : [];
    return word === expected[next]?.word.toUpperCase() ? [expected[next++].sql] : refuse();
  });
  return next === expected.length ? words : refuse();
}

/** Some of the library's grammars know no CROSS JOIN, or take a comma after ON for part of the condition. */
function standInsOf(pieces: Piece[]): StandIn[] {
  let inFrom = false;
  return pieces.flatMap((piece, index) => {
    const { sql } = piece;
    if (isOperand(piece)) return [{ word: `p${index}`, sql }];
    if (/^(FROM|WHERE|BY)$/.test(sql)) inFrom = sql === 'FROM';
    if (sql === 'CROSS' && pieces[index + 1]?.sql === 'JOIN') return [];
    if (sql === 'JOIN' && pieces[index - 1]?.sql === 'CROSS') return [{ word: 'JOIN', sql: 'CROSS JOIN' }];
    return [{ word: inFrom && sql === ',' ? 'JOIN' : sql, sql }];
  });
}

function reprint(standIns: StandIn[], dialect: Dialect): string {
  // Each dialect's grammar is a module of its own.
  const parser = new (require(`node-sql-parser/build/${dialect}`) as { Parser: typeof Parser }).Parser();
  const text = standIns.map(({ word }) => word).join(' ');
  try {
    return parser.sqlify(parser.astify(text, { database: dialect }), { database: 'postgresql' });
  } catch (error) {
    if (error instanceof RangeError) throw error;
    const offset = (error as { location?: { start: { offset: number } } }).location?.start.offset ?? text.length;
    const near = offset < text.length && standIns[text.slice(0, offset).split(' ').length - 1];
    throw syntaxError(near ? `unexpected ${near.sql.slice(0, 60)}` : 'the statement is incomplete');
  }
}
