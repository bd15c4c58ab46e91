/** The client's conditions as Postgres applies them again to the rows that it fetches. */
import type { Node } from 'libpg-query';
import type { Context } from './relation.js';
import type { Edit } from './source.js';
import { conjunctsOf, findAll, walk } from './syntax.js';
import type { Template } from './template.js';
import { isExpand } from './term-calls.js';

/** A condition's text, in which `tidbit.expand` is called once and not for every row. */
export function recheck(condition: Node, { source }: Context): Template {
  const edits: Edit[] = [];
  walk(condition, (node) => {
    if (!isExpand(node) || findAll('ColumnRef', node).length > 0) return true;
    edits.push({ ...source.spanOf(node), replacement: ['(SELECT ', ...source.templateOf(node), ')'] });
    return false;
  });
  return source.templateOf(condition, edits);
}

/**
 * The WHERE of a single table, with holes around each conjunct. They stay conjuncts, because Postgres tests those
 * cheapest first and stops at a NULL, which `kind = 'number' AND value::int > 5` relies on.
 */
export function recheckEach(where: Node, context: Context): Template {
  return conjunctsOf(where).flatMap((conjunct, at): Template => [
    at > 0 ? ' AND ' : '',
    { hole: 'open', scan: 0 },
    '(',
    ...recheck(conjunct, context),
    ')',
    { hole: 'close', scan: 0 },
  ]);
}
