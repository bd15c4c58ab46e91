export type TsQuery =
  | { kind: 'lexeme'; text: string; prefix: boolean; weighted: boolean }
  | { kind: 'not'; operand: TsQuery }
  | { kind: 'and' | 'or' | 'phrase'; operands: [TsQuery, TsQuery] };

const LEXEME = 1;
const OPERATORS = [undefined, 'not', 'and', 'or', 'phrase'] as const;
/** The tree is walked by recursion. */
const MAX_ITEMS = 2000;

/** Reads the binary format. It is `null` for the empty query, and `undefined` if malformed or too large. */
export function decodeTsQuery(bytes: Buffer): TsQuery | null | undefined {
  const items = bytes.length >= 4 ? bytes.readUInt32BE() : Infinity;
  if (items === 0) return null;
  let at = 4;

  const read = (): TsQuery | undefined => {
    if (bytes[at++] === LEXEME) {
      const [weighted, prefix, start] = [bytes[at] !== 0, bytes[at + 1] !== 0, at + 2];
      const end = bytes.indexOf(0, start);
      at = end + 1;
      return end < 0 ? undefined : { kind: 'lexeme', text: bytes.toString('latin1', start, end), prefix, weighted };
    }
    const kind = OPERATORS[bytes[at++]];
    if (kind === 'phrase') at += 2;
    const first = kind && read();
    if (!kind || !first) return undefined;
    if (kind === 'not') return { kind, operand: first };
    const second = read();
    return second && { kind, operands: [second, first] };
  };
  return items <= MAX_ITEMS && bytes.length <= MAX_ITEMS * 2100 ? read() : undefined;
}
