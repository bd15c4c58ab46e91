/** A statement as a tree of parentheses and CASE expressions, with its names and literals already in Postgres's form. */
import pg from 'pg';
import { syntaxError, tooComplex, unsupported, type Dialect, type Token } from './scanner.js';
import { DURATION, KEYWORDS, REFUSED } from './vocabulary.js';

const MAX_DEPTH = 32;

export interface Piece {
  /** An `operand` is any finished expression that is none of the others. */
  kind: 'keyword' | 'symbol' | 'name' | 'string' | 'number' | 'parameter' | 'operand' | 'group' | 'case';
  sql: string;
  /** A keyword, a symbol, or a simple name without quotes: in upper case. */
  word?: string;
  /** Of a string. */
  value?: string;
  /** Of a group or a CASE. */
  inside?: Piece[];
}

const CLOSERS: Record<string, string> = { '(': ')', CASE: 'END' };

export function piecesOf(tokens: Token[], dialect: Dialect): Piece[] {
  let at = 0;
  const isSymbol = (token: Token | undefined, text: string): boolean => token?.kind === 'symbol' && token.text === text;

  const readName = (): Piece => {
    const parts = [tokens[at++]];
    for (; isSymbol(tokens[at], '.'); at += 2) parts.push(tokens[at + 1]);
    const sql = parts.map((part) => {
      if (isSymbol(part, '*')) return '*';
      if (part?.kind !== 'word' && part?.kind !== 'quoted') throw syntaxError('expected a name after "."');
      // Db2 keeps plain names in upper case, so its "TOTAL" is Postgres's total.
      const plain = part.kind === 'word' || (dialect === 'db2' && /^[A-Z\d_]+$/.test(part.text));
      return pg.escapeIdentifier(plain ? part.text.replace(/[A-Z]/g, (letter) => letter.toLowerCase()) : part.text);
    });
    const word = parts.length === 1 && parts[0].kind === 'word' ? parts[0].text.toUpperCase() : undefined;
    return { kind: 'name', sql: sql.join('.'), word };
  };

  const readPiece = (previous?: Piece): Piece => {
    const { kind, text } = tokens[at];
    if (kind !== 'word' && kind !== 'quoted') {
      at++;
      if (kind !== 'string') return { kind, sql: text, word: kind === 'symbol' ? text : undefined };
      if (previous?.word === 'AS') return { kind: 'name', sql: pg.escapeIdentifier(text) };
      return { kind, sql: pg.escapeLiteral(text), value: text };
    }

    const name = readName();
    const { word = '' } = name;
    const next: Token | undefined = tokens[at];
    if (KEYWORDS.has(word)) return { kind: 'keyword', sql: word, word };
    if (/^CURRENT_(DATE|TIMESTAMP)$/.test(word)) return { kind: 'operand', sql: word };
    if (/^(DATE|TIME|TIMESTAMP)$/.test(word) && next?.kind === 'string') {
      return { kind: 'operand', sql: `${word} ${pg.escapeLiteral(tokens[at++].text)}` };
    }
    if (dialect === 'db2' && word === 'CURRENT' && next?.kind === 'word' && /^(date|timestamp)$/i.test(next.text)) {
      return { kind: 'operand', sql: `CURRENT_${tokens[at++].text}` };
    }
    if (dialect === 'db2' && DURATION.test(word) && isOperand(previous)) throw unsupported(`the duration ${word}`);
    if (REFUSED[dialect].has(word)) throw unsupported(word, 'If that is a name, put it in quotes.');
    return name;
  };

  const readUpTo = (closer: string | undefined, depth: number): Piece[] => {
    if (depth > MAX_DEPTH) throw tooComplex(`nests more than ${MAX_DEPTH} levels deep`);
    const pieces: Piece[] = [];
    while (at < tokens.length) {
      const piece = readPiece(pieces.at(-1));
      const { word } = piece;
      if (closer && word === closer) return pieces;
      if (word === ';' && at === tokens.length) break;
      if (word === ';') throw unsupported('a second statement');
      if (word === ')' || word === 'END') throw syntaxError(`unexpected ${word}`);
      if (word !== '(' && word !== 'CASE') pieces.push(piece);
      else
        pieces.push({ kind: word === '(' ? 'group' : 'case', sql: word, inside: readUpTo(CLOSERS[word], depth + 1) });
    }
    if (closer) throw syntaxError(`expected ${closer}`);
    return pieces;
  };

  return readUpTo(undefined, 0);
}

export function isOperand(piece: Piece | undefined): boolean {
  return piece !== undefined && piece.kind !== 'keyword' && piece.kind !== 'symbol';
}

export function splitAt(pieces: Piece[], isDivider: (piece: Piece) => boolean): Piece[][] {
  const parts: Piece[][] = [[]];
  for (const piece of pieces) {
    if (isDivider(piece)) parts.push([]);
    else parts[parts.length - 1].push(piece);
  }
  return parts;
}
