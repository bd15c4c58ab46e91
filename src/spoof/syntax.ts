/** Small helpers over the parser's trees, in which each node is an object with one key: its kind. */
import type { Node, ResTarget, SelectStmt } from 'libpg-query';

type KeysOf<Union> = Union extends unknown ? keyof Union : never;
export type Kind = KeysOf<Node>;
export type NodeOf<K extends Kind> = Extract<Node, Record<K, unknown>>[K];

export function kindOf(node: Node): Kind {
  return Object.keys(node)[0] as Kind;
}

/** The node's fields, if it is of this kind. */
export function as<K extends Kind>(kind: K, node: Node | undefined): NodeOf<K> | undefined {
  return (node as Partial<Record<K, NodeOf<K>>> | undefined)?.[kind];
}

/** Calls `visit` on every node in `tree`, parents first, and skips the children of those for which it returns false. */
export function walk(tree: unknown, visit: (node: Node) => boolean | void): void {
  if (typeof tree !== 'object' || tree === null) return;
  const [firstKey] = Object.keys(tree);
  const isNode = !Array.isArray(tree) && firstKey !== undefined && firstKey[0] < 'a';
  if (isNode && visit(tree as Node) === false) return;
  for (const child of Object.values(tree)) walk(child, visit);
}

export function findAll<K extends Kind>(kind: K, tree: unknown): NodeOf<K>[] {
  const found: NodeOf<K>[] = [];
  walk(tree, (node) => {
    const fields = as(kind, node);
    if (fields !== undefined) found.push(fields);
  });
  return found;
}

/** Every SELECT in the tree, among them the arms of set operations, which the parser does not wrap as nodes. */
export function allSelects(tree: unknown): SelectStmt[] {
  const withArms = (select: SelectStmt | undefined): SelectStmt[] =>
    select ? [select, ...withArms(select.larg), ...withArms(select.rarg)] : [];
  return findAll('SelectStmt', tree).flatMap(withArms);
}

/** The parts of a dotted name; a star is `undefined`. */
export function nameParts(nodes: Node[] | undefined): (string | undefined)[] {
  return (nodes ?? []).map((node) => as('String', node)?.sval);
}

/** The name of a function, operator or type, if it is unqualified or in `pg_catalog`. */
export function builtInName(nodes: Node[] | undefined): string | undefined {
  const parts = nameParts(nodes);
  return parts.length === 1 || (parts.length === 2 && parts[0] === 'pg_catalog') ? parts.at(-1) : undefined;
}

/** The name, if the node is an unqualified column reference. */
export function bareName(node: Node | undefined): string | undefined {
  const parts = nameParts(as('ColumnRef', node)?.fields);
  return parts.length === 1 ? parts[0] : undefined;
}

export function targetsOf(select: SelectStmt): ResTarget[] {
  return (select.targetList ?? []).flatMap((node) => as('ResTarget', node) ?? []);
}

export function conjunctsOf(node: Node | undefined): Node[] {
  if (node === undefined) return [];
  const bool = as('BoolExpr', node);
  return bool?.boolop === 'AND_EXPR' ? (bool.args ?? []).flatMap(conjunctsOf) : [node];
}

const LOCATION = /,?"(?:\w*location|\w*list_start|\w*list_end)":(-?\d+)/g;

/** Equal for two trees that differ only in where they stand in their text. */
export function signature(tree: unknown): string {
  return JSON.stringify(tree).replace(LOCATION, '');
}

/** The offsets of the first and last tokens that the parser located in the tree. Tokens around them may belong too. */
export function locatedRange(tree: unknown): { first: number; last: number } {
  const range = { first: Infinity, last: -1 };
  for (const [, digits] of JSON.stringify(tree).matchAll(LOCATION)) {
    const location = Number(digits);
    // No expression starts a statement, so 0 means unknown as well.
    if (location <= 0) continue;
    range.first = Math.min(range.first, location);
    range.last = Math.max(range.last, location);
  }
  return range;
}
