import type { Node, RangeVar } from 'libpg-query';
import { parseExpression, tokenize, TooComplexError, type Token } from './parser.js';
import type { Shape } from './shape.js';
import { findAll, locatedRange, signature } from './syntax.js';
import type { Template } from './template.js';

export interface Span {
  start: number;
  end: number;
}

export interface Edit extends Span {
  replacement: Template;
}

/** No expression ends just before one of these. */
const CONTINUATIONS = new Set(['.', '(', 'null', 'true', 'false']);
const MAX_SPAN_TRIALS = 12;
/** Each span takes a parse, on the event loop. */
const MAX_SPANS = 300;

/**
 * The one statement from which a whole shape is analysed. It cuts templates out of the text, and records which
 * literals the analysis relied on, so that the result is reused only for statements that agree in those.
 */
export class Source {
  private readonly literalByStart: Map<number, number>;
  private readonly pinned = new Set<number>();
  private readonly spans = new Map<Node, Span>();
  private scanned?: Token[];

  constructor(
    readonly shape: Shape,
    tree: unknown,
  ) {
    this.literalByStart = new Map(shape.literals.map((literal, number) => [literal.start, number]));
    // A literal that is not a constant in the tree has shaped the tree itself, as in `float(24)`.
    const constants = new Set(findAll('A_Const', tree).map(({ location }) => this.literalAt(location)?.number));
    shape.literals.forEach(({ kind }, number) => {
      if (kind !== 'comment' && !constants.has(number)) this.pinned.add(number);
    });
  }

  /** The numbers and texts of the literals that the analysis holds for. */
  get pins(): [number, string][] {
    return [...this.pinned].map((number) => [number, this.shape.literals[number].text]);
  }

  /** The literal of the constant at this location, if it is written plainly, with at most a minus sign before it. */
  literalAt(location = -1): { number: number; negative: boolean } | undefined {
    const negative = this.shape.sql[location] === '-';
    const number = this.literalByStart.get(negative ? location + 1 : location);
    return number === undefined ? undefined : { number, negative };
  }

  /** Call this before relying on the value of a constant in the tree. */
  pin(tree: unknown): void {
    for (const { location = -1 } of findAll('A_Const', tree)) {
      const number = this.literalAt(location)?.number ?? firstFrom(this.shape.literals, location);
      if ((this.shape.literals.at(number)?.kind ?? 'comment') !== 'comment') this.pinned.add(number);
    }
  }

  /**
   * Where an expression stands in the text. The parser only says where some of its tokens start, so this widens a
   * guess until the guess parses to the same tree.
   */
  spanOf(node: Node): Span {
    let span = this.spans.get(node);
    if (span === undefined && this.spans.size >= MAX_SPANS) throw new TooComplexError();
    if (span === undefined) this.spans.set(node, (span = this.findSpan(node)));
    return span;
  }

  /** Where a table stands in a FROM clause, from ONLY to its alias. */
  spanOfTable(table: RangeVar): Span {
    const { tokens } = this;
    let first = this.tokenAt(table.location ?? 0);
    let last = first;
    while (tokens[last + 1]?.text === '.') last += 2;
    if (tokens[last + 1]?.text === '*') last++;
    if (!table.inh && tokens[first - 1].text === '(') [first, last] = [first - 1, last + 1];
    if (!table.inh) first--;
    if (table.alias) last += tokens[last + 1].text === 'as' ? 2 : 1;
    return { start: tokens[first].start, end: tokens[last].end };
  }

  /** What the statement's first pair of parentheses holds. */
  spanOfFirstParentheses(): Span {
    const { tokens } = this;
    const opening = tokens.findIndex(({ text }) => text === '(');
    let closing = opening;
    for (let depth = 1; depth > 0;) {
      const { text } = tokens[++closing];
      depth += text === '(' ? 1 : text === ')' ? -1 : 0;
    }
    return { start: tokens[opening].end, end: tokens[closing].start };
  }

  /** The text of a span, or of the whole statement, with edits that lie within it and do not overlap. */
  template(span: Span = { start: 0, end: this.shape.sql.length }, edits: readonly Edit[] = []): Template {
    const parts: Template[] = [];
    let at = span.start;
    for (const edit of edits.toSorted((a, b) => a.start - b.start)) {
      parts.push(this.slice(at, edit.start), [' '], edit.replacement, [' ']);
      at = edit.end;
    }
    return [...parts, this.slice(at, span.end)].flat();
  }

  templateOf(node: Node, edits?: readonly Edit[]): Template {
    return this.template(this.spanOf(node), edits);
  }

  private get tokens(): Token[] {
    return (this.scanned ??= tokenize(this.shape.sql));
  }

  private tokenAt(location: number): number {
    return firstFrom(this.tokens, location + 1) - 1;
  }

  private slice(start: number, end: number): Template {
    const { sql, literals } = this.shape;
    const parts: (string | number)[] = [];
    for (let number = firstFrom(literals, start); number < literals.length && literals[number].start < end; number++) {
      parts.push(sql.slice(start, literals[number].start), number);
      start = literals[number].start + literals[number].text.length;
    }
    return [...parts, sql.slice(start, end)];
  }

  private findSpan(node: Node): Span {
    const { tokens } = this;
    const wanted = signature(node);
    const located = locatedRange(node);
    let first = this.tokenAt(located.first);
    let depth = 0;
    for (let last = first, trials = 0; first >= 0 && last < tokens.length && trials < MAX_SPAN_TRIALS; last++) {
      const { text, end } = tokens[last];
      if (text === '(' || text === '[') depth++;
      if (text === ')' || text === ']') {
        if (depth > 0) depth--;
        else if (tokens[--first]?.text !== '(') break;
      }
      if (depth > 0 || end <= located.last || text === '.' || CONTINUATIONS.has(tokens[last + 1]?.text)) continue;
      trials++;
      const guess = parseExpression(this.shape.sql.slice(tokens[first].start, end));
      if (guess !== undefined && signature(guess) === wanted) return { start: tokens[first].start, end };
    }
    throw new TooComplexError();
  }
}

/** The position of the first item that starts at the offset or after it. */
function firstFrom(items: readonly { start: number }[], offset: number): number {
  let [low, high] = [0, items.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (items[middle].start < offset) low = middle + 1;
    else high = middle;
  }
  return low;
}
