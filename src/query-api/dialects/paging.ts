import type { Piece } from './pieces.js';
import { syntaxError, unsupported, type Dialect } from './scanner.js';

/** The clauses that end a SELECT, where `n` is a count. Each group is the place of one. */
const FETCH = /^(?:OFFSET (?<offset>n) ROWS? )?(?:FETCH (?:FIRST|NEXT) (?:(?<limit>n) )?ROWS? ONLY )?$/d;
const LIMIT = [/^LIMIT (?<limit>n) (?:OFFSET (?<offset>n) )?$/d, /^LIMIT (?<offset>n) , (?<limit>n) $/d];
const FORMS: Record<Dialect, RegExp[]> = { mysql: LIMIT, transactsql: [FETCH], db2: [FETCH, ...LIMIT] };

/**
 * Takes TOP, LIMIT, OFFSET and FETCH out of a SELECT, and gives Postgres's clauses for them. node-sql-parser knows
 * only some of their forms, and would need to see the numbers.
 */
export function takePaging(select: Piece[], dialect: Dialect): { rest: Piece[]; paging: string } {
  const start = select.findIndex(({ word }) => word === 'LIMIT' || word === 'OFFSET' || word === 'FETCH');
  const [rest, tail] = start < 0 ? [[...select], []] : [select.slice(0, start), select.slice(start)];

  const top = rest[1]?.word === 'DISTINCT' ? 2 : 1;
  if (dialect === 'transactsql' && rest[top]?.word === 'TOP') {
    const [, count] = rest.splice(top, 2);
    const limit = countOf(count?.inside?.length === 1 ? count.inside[0] : count);
    if (limit === undefined) throw unsupported('TOP with anything but a whole number or a parameter');
    if (tail.length > 0) throw syntaxError('TOP cannot go with OFFSET or FETCH');
    return { rest, paging: ` LIMIT ${limit}` };
  }
  if (tail.length === 0) return { rest, paging: '' };

  const shape = tail.map((piece) => `${countOf(piece) ? 'n' : (piece.word ?? '…')} `).join('');
  const places = FORMS[dialect].map((form) => form.exec(shape)).find(Boolean)?.indices?.groups;
  if (!places) throw unsupported(`the clause "${shape.slice(0, 60).trim()}"`);
  const countAt = (place?: [number, number]): string | undefined =>
    place && tail[shape.slice(0, place[0]).split(' ').length - 1].sql;
  const limit = countAt(places.limit) ?? (shape.includes('FETCH') ? '1' : undefined);
  const offset = countAt(places.offset);
  return { rest, paging: (limit ? ` LIMIT ${limit}` : '') + (offset ? ` OFFSET ${offset}` : '') };
}

function countOf(piece: Piece | undefined): string | undefined {
  return piece && /^\$?\d+$/.test(piece.sql) ? piece.sql : undefined;
}
