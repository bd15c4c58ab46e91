/** A subset of XPath over a table: a row is an element, its columns are its children, and a NULL is a missing child. */
import pg from 'pg';
import { SqlError } from '../wire/sql-error.js';

const MAX_DEPTH = 32;
const TOKEN =
  /\s*(?:(?<string>'[^']*(?:''[^']*)*'|"[^"]*(?:""[^"]*)*")|(?<number>-?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?)|(?<parameter>\$\d+)|(?<name>[\p{L}_][\p{L}\p{M}\p{N}_.-]*)|(?<symbol>[!<>]=|\/\/|::|\.\.|\S))/giuy;
const COMPARISONS = ['=', '!=', '<', '<=', '>', '>='];

/** What a symbol or a word would mean in the rest of XPath. */
const UNSUPPORTED = new Map([
  ['//', 'the descendant axis'],
  ['::', 'an axis'],
  ['..', 'the parent axis'],
  ['.', 'the context node'],
  ...['+', '-', '*', 'div', 'mod'].map((operator) => [operator, 'arithmetic'] as const),
]);

interface Token {
  kind: 'string' | 'number' | 'parameter' | 'name' | 'symbol' | 'end';
  text: string;
  end: number;
}

export function xpathToSql(xpath: string): string {
  return new XPathParser(xpath).query();
}

class XPathParser {
  private readonly tokens: Token[];
  private position = 0;
  private depth = 0;

  constructor(xpath: string) {
    this.tokens = [...xpath.trimEnd().matchAll(TOKEN)].map((match) => {
      const [kind, text] = Object.entries(match.groups!).find(([, group]) => group !== undefined)!;
      return { kind: kind as Token['kind'], text, end: match.index + match[0].length };
    });
    this.tokens.push({ kind: 'end', text: '', end: xpath.length });
  }

  query(): string {
    const counting = this.take('count', '(');
    this.expect('/');
    const first = this.name();
    const table = this.take(':') ? `${first}.${this.name()}` : first;
    const filters: string[] = [];
    while (this.take('[')) {
      filters.push(this.disjunction());
      this.expect(']');
    }
    const columns = counting ? 'count(*)' : this.take('/') ? this.columns() : '*';
    if (counting) this.expect(')');
    if (this.next.kind !== 'end') this.fail('the end');
    const where = filters.length > 0 ? ` WHERE (${filters.join(') AND (')})` : '';
    return `SELECT ${columns} FROM ${table}${where}`;
  }

  private columns(): string {
    if (this.take('*')) return '*';
    if (!this.take('(')) return this.column();
    const columns = this.series(() => this.column(), '|', ',');
    this.expect(')');
    return columns.join(', ');
  }

  private disjunction(): string {
    if (++this.depth > MAX_DEPTH) throw new SqlError('54001', `the XPath nests more than ${MAX_DEPTH} levels deep`);
    const sql = this.series(() => this.series(() => this.condition(), 'and').join(' AND '), 'or').join(' OR ');
    this.depth--;
    return sql;
  }

  private condition(): string {
    // XPath has no "unknown": a comparison with a missing child is false, so its negation is true.
    if (this.take('not', '(')) return this.closed(`(${this.disjunction()}) IS NOT TRUE`);
    if (this.take('(')) return this.closed(`(${this.disjunction()})`);
    if (this.take('contains', '(')) return this.like('%');
    if (this.take('starts-with', '(')) return this.like('');

    const { kind } = this.next;
    const left = this.operand();
    const operator = COMPARISONS.find((symbol) => this.take(symbol));
    if (operator === '=' && this.take('(')) {
      return this.closed(`${left} IN (${this.series(() => this.operand(), ',').join(', ')})`);
    }
    if (operator) return `${left} ${operator} ${this.operand()}`;
    if (kind === 'number' && this.next.text === ']') throw unsupported('selecting by position');
    if (kind === 'string' || kind === 'number' || kind === 'parameter') this.fail('a comparison');
    return left === 'true' || left === 'false' ? left : `${left} IS NOT NULL`;
  }

  /** The arguments of a function that looks for a string, which `before` may precede. */
  private like(before: string): string {
    const column = this.column();
    this.expect(',');
    if (this.next.kind !== 'string') this.fail('a string');
    const text = this.string().replace(/[\\%_]/g, '\\$&');
    // A missing child reads as the empty string, which contains itself.
    return this.closed(text === '' ? 'true' : `${column} LIKE ${pg.escapeLiteral(`${before}${text}%`)}`);
  }

  private operand(): string {
    const { kind } = this.next;
    if (kind === 'string') return pg.escapeLiteral(this.string());
    if (kind === 'number' || kind === 'parameter') return this.tokens[this.position++].text;
    return ['true', 'false'].find((name) => this.take(name, '(', ')')) ?? this.column();
  }

  private string(): string {
    const { text } = this.tokens[this.position++];
    return text.slice(1, -1).replaceAll(text[0].repeat(2), text[0]);
  }

  private column(): string {
    this.take('@');
    return this.name();
  }

  private name(): string {
    const { kind, text } = this.next;
    if (kind !== 'name') this.fail('a name');
    this.position++;
    if (this.take('(')) throw unsupported(`the function ${text}()`);
    return pg.escapeIdentifier(text);
  }

  private series(item: () => string, ...separators: string[]): string[] {
    const items = [item()];
    while (separators.some((separator) => this.take(separator))) items.push(item());
    return items;
  }

  private closed(sql: string): string {
    this.expect(')');
    return sql;
  }

  private get next(): Token {
    return this.tokens[this.position];
  }

  private take(...texts: string[]): boolean {
    const found = texts.every((text, offset) => this.tokens[this.position + offset]?.text === text);
    if (found) this.position += texts.length;
    return found;
  }

  private expect(text: string): void {
    if (!this.take(text)) this.fail(`"${text}"`);
  }

  private fail(expected: string): never {
    const { text, end } = this.next;
    const feature = UNSUPPORTED.get(text);
    if (feature) throw unsupported(`${feature} ("${text}")`);
    throw new SqlError('42601', `syntax error in XPath at character ${end - text.length + 1}: expected ${expected}`);
  }
}

function unsupported(feature: string): SqlError {
  return new SqlError('0A000', `${feature} is not supported in XPath filters`);
}
