import type { Literal } from './shape.js';

/** A place in a template that is filled for each execution. */
export type Hole =
  /** Before a condition: the scan's ctid test and an AND. */
  | { hole: 'restriction'; scan: number }
  /** Around a condition that the scan's hits already account for. */
  | { hole: 'open' | 'close'; scan: number }
  /** In a FROM clause: the rows that the engine computed. */
  | { hole: 'groups' };

/** SQL for every statement of one shape: pieces of text, the numbers of the shape's literals, and holes. */
export type Template = readonly (string | number | Hole)[];

export interface Filling {
  literals: readonly Literal[];
  /** Literals to write as parameters instead, and their parameter numbers. */
  variables?: ReadonlyMap<number, number>;
  fill?: (hole: Hole) => string;
}

export function render(template: Template, { literals, variables, fill }: Filling): string {
  let sql = '';
  for (const part of template) {
    if (typeof part === 'string') sql += part;
    else if (typeof part === 'object') sql += fill?.(part) ?? '';
    else sql += variables?.has(part) ? ` $${variables.get(part)} ` : literals[part].text;
  }
  return sql;
}
