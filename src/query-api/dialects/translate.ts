/** Turns a SELECT of another dialect into Postgres's syntax, from its innermost parentheses outwards. */
import { takePaging } from './paging.js';
import { isOperand, piecesOf, splitAt, type Piece } from './pieces.js';
import { scan, syntaxError, unsupported, type Dialect } from './scanner.js';
import { translateLevel } from './skeleton.js';
import { CAST_TYPES, FUNCTIONS } from './vocabulary.js';

const keyword = (word: string): Piece => ({ kind: 'keyword', sql: word, word });
const symbol = (word: string): Piece => ({ kind: 'symbol', sql: word, word });
const operand = (sql: string): Piece => ({ kind: 'operand', sql });
const isComma = ({ word }: Piece): boolean => word === ',';

/** What makes a statement of an expression. */
const FRAME = [keyword('SELECT'), operand('1'), keyword('FROM'), operand('t'), keyword('WHERE')];
const ARITHMETIC = new Set(['+', '-', '*', '/', '%', '||']);

export function translate(sql: string, dialect: Dialect): string {
  const pieces = piecesOf(scan(sql, dialect), dialect);
  if (pieces[0]?.word !== 'SELECT') throw unsupported(pieces[0]?.word ?? 'anything but SELECT');
  return new Translation(dialect).select(pieces);
}

class Translation {
  constructor(private readonly dialect: Dialect) {}

  select(pieces: Piece[]): string {
    const { rest, paging } = takePaging(pieces, this.dialect);
    const [list] = splitAt(rest, ({ word }) => word === 'FROM' || word === 'WHERE');
    // Postgres would read a comparison there.
    if (this.dialect === 'transactsql' && list.some(({ word }) => word === '=')) {
      throw unsupported('"alias = expression"', 'Write "expression AS alias".');
    }
    return translateLevel(this.flatten(rest), this.dialect).join(' ') + paging;
  }

  private expression(pieces: Piece[]): string {
    const flat = this.flatten(pieces);
    if (flat.length === 0) throw syntaxError('expected an expression');
    if (flat.length === 1 && isOperand(flat[0])) return flat[0].sql;
    const words = translateLevel([...FRAME, ...flat], this.dialect);
    return words.slice(FRAME.length).join(' ');
  }

  private list(pieces: Piece[]): string {
    return splitAt(pieces, isComma)
      .map((item) => this.expression(item))
      .join(', ');
  }

  /** Makes one operand of each group, call and CASE. */
  private flatten(pieces: Piece[]): Piece[] {
    const flat: Piece[] = [];
    for (const piece of pieces) {
      const { kind, inside = [] } = piece;
      const previous = flat.at(-1);
      if (kind === 'case') {
        flat.push(operand(this.caseExpression(inside)));
      } else if (kind !== 'group') {
        flat.push(piece);
      } else if (previous?.kind === 'name') {
        flat[flat.length - 1] = operand(this.call(previous, inside));
      } else {
        const isList = previous?.word === 'IN' || previous?.word === 'USING';
        const isSelect = inside[0]?.word === 'SELECT';
        const sql = isSelect ? this.select(inside) : isList ? this.list(inside) : this.expression(inside);
        if (isList) flat.push(symbol('('), operand(sql), symbol(')'));
        else if (previous?.word === 'EXISTS') flat[flat.length - 1] = operand(`EXISTS (${sql})`);
        else flat.push(operand(`(${sql})`));
      }
    }
    this.checkPrecedence(flat);
    return this.withEscapes(flat);
  }

  private caseExpression(inside: Piece[]): string {
    const isDivider = ({ word }: Piece): boolean => word === 'WHEN' || word === 'THEN' || word === 'ELSE';
    const [subject, ...parts] = splitAt(inside, isDivider);
    const arms = inside.filter(isDivider).map(({ sql }, index) => `${sql} ${this.expression(parts[index])}`);
    return ['CASE', ...(subject.length > 0 ? [this.expression(subject)] : []), ...arms, 'END'].join(' ');
  }

  private call({ word, sql }: Piece, inside: Piece[]): string {
    if (word === 'CAST') return this.cast(inside);
    const name = FUNCTIONS[this.dialect].get(word ?? '');
    if (name === undefined) throw unsupported(`the function ${word ?? sql}`);
    if (inside.length === 0) return `${name}()`;
    if (inside.length === 1 && inside[0].word === '*') return `${name}(*)`;
    if (inside[0].word === 'DISTINCT') return `${name}(DISTINCT ${this.list(inside.slice(1))})`;
    return `${name}(${this.list(inside)})`;
  }

  private cast(inside: Piece[]): string {
    const [value, target = [], ...surplus] = splitAt(inside, ({ word }) => word === 'AS');
    if (target.length === 0 || surplus.length > 0) throw syntaxError('expected CAST(value AS type)');
    const modifiers = target.at(-1)?.kind === 'group' ? target.pop()?.inside : undefined;
    const written = target.map((piece) => piece.word ?? piece.sql).join(' ');
    const type = CAST_TYPES[this.dialect].get(written);
    const size = modifiers ? `(${modifiers.map((piece) => piece.word ?? piece.sql).join('')})` : '';
    if (type === undefined || !/^(\(\d+(,\d+)?\))?$/.test(size)) throw unsupported(`CAST to ${written}${size}`);
    return `CAST(${this.expression(value)} AS ${type}${size})`;
  }

  /** Refuses the few runs of operators that the dialect and Postgres would group differently. */
  private checkPrecedence(flat: Piece[]): void {
    for (const run of splitAt(flat, (piece) => !isOperand(piece) && !ARITHMETIC.has(piece.sql))) {
      const shape = run.map((piece) => (isOperand(piece) ? 'x' : piece.sql)).join('');
      // In Db2 it binds like *, and in Postgres more loosely than +.
      if (shape.includes('||') && /x[-+*/%]/.test(shape)) throw unsupported('|| beside arithmetic', 'Add parentheses.');
      // There, a / -b * c is a / -(b * c).
      if (this.dialect === 'transactsql' && /[*/%][-+]+x[*/%]/.test(shape)) {
        throw unsupported('a sign in the middle of a product', 'Add parentheses.');
      }
    }
  }

  /** Joins each pattern of LIKE to its ESCAPE. Without that, only MySQL and Postgres give a backslash a meaning. */
  private withEscapes(flat: Piece[]): Piece[] {
    for (let at = 1; at < flat.length; at++) {
      if (flat[at - 1].word !== 'LIKE') continue;
      const [pattern, next, character]: (Piece | undefined)[] = flat.slice(at, at + 3);
      if (!pattern || !isOperand(pattern) || ARITHMETIC.has(next?.word ?? '')) {
        throw unsupported('LIKE with an operator in its pattern', 'Put the pattern in parentheses.');
      }
      if (this.dialect === 'transactsql' && pattern.value?.includes('[')) throw unsupported('"[" in a LIKE pattern');
      if (next?.word === 'ESCAPE' && character?.kind === 'string') {
        flat.splice(at, 3, operand(`${pattern.sql} ESCAPE ${character.sql}`));
      } else if (this.dialect !== 'mysql' && pattern.value?.includes('\\') !== false) {
        flat[at] = operand(`${pattern.sql} ESCAPE ''`);
      }
    }
    return flat;
  }
}
