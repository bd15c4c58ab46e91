/** Which columns a statement uses in ways that an index could serve. It goes by syntax alone, without a catalog. */
import type { Node, RangeVar, SelectStmt } from 'libpg-query';
import { parseSelect } from '../spoof/outline.js';
import { TooComplexError } from '../spoof/parser.js';
import {
  allSelects,
  as,
  bareName,
  builtInName,
  conjunctsOf,
  findAll,
  nameParts,
  targetsOf,
  walk,
} from '../spoof/syntax.js';

export const ROLES = ['filter', 'join', 'group', 'sort', 'aggregate'] as const;
export type Role = (typeof ROLES)[number];

export interface ColumnUse {
  /** The table's name or alias, if it was written. */
  qualifier?: string;
  name: string;
  role: Role;
  /** It must equal one value, whatever the other conditions say. */
  pinned: boolean;
}

/** One SELECT, without its subqueries. */
export interface Scope {
  tables: { schema?: string; name: string; alias: string }[];
  uses: ColumnUse[];
}

const COMPARISONS = new Set(['=', '<>', '<', '<=', '>', '>=', '~~', '^@', '@@', '@>', '&&', 'BETWEEN', 'NOT BETWEEN']);
const AGGREGATES = new Set(['count', 'sum', 'avg', 'min', 'max']);

/** `sql` has one character a byte. The parser must be loaded. */
export function scopesOf(sql: string): Scope[] {
  try {
    const parsed = parseSelect(sql);
    if (typeof parsed === 'string' || findAll('LockingClause', parsed.tree).length > 0) return [];
    return allSelects(parsed.tree).map((select) => new ScopeReader(select, parsed.isCte).scope);
  } catch (error) {
    if (error instanceof TooComplexError) return [];
    throw error;
  }
}

class ScopeReader {
  readonly scope: Scope = { tables: [], uses: [] };

  constructor(
    private readonly select: SelectStmt,
    private readonly isCte: (range: RangeVar) => boolean,
  ) {
    for (const item of select.fromClause ?? []) this.source(item);
    for (const conjunct of conjunctsOf(select.whereClause)) this.condition(conjunct, true);
    for (const key of select.groupClause ?? []) this.groupKey(key);
    // A plain DISTINCT is a list of one empty node.
    if (select.distinctClause?.every((key) => Object.keys(key ?? {}).length === 0)) {
      for (const { val } of targetsOf(select)) this.use(val, 'group');
    }
    // Without a LIMIT, Postgres sorts every row anyway.
    if (select.limitCount)
      for (const key of select.sortClause ?? []) this.use(this.output(as('SortBy', key)?.node), 'sort');
    walk([select.targetList, select.havingClause, select.sortClause], (node) => this.aggregate(node));
  }

  private source(item: Node | undefined): void {
    const range = as('RangeVar', item);
    if (range?.relname && !this.isCte(range) && !range.alias?.colnames) {
      this.scope.tables.push({
        schema: range.schemaname,
        name: range.relname,
        alias: range.alias?.aliasname ?? range.relname,
      });
    }
    const join = as('JoinExpr', item);
    if (!join) return;
    this.source(join.larg);
    this.source(join.rarg);
    this.condition(join.quals);
    for (const name of nameParts(join.usingClause)) this.scope.uses.push({ name: name!, role: 'join', pinned: false });
  }

  private condition(node: Node | undefined, topLevel = false): void {
    for (const part of as('BoolExpr', node)?.args ?? []) this.condition(part);
    this.use(as('NullTest', node)?.arg ?? as('BooleanTest', node)?.arg ?? node, 'filter');
    this.use(as('SubLink', node)?.testexpr, 'join');

    const { kind, name, lexpr, rexpr } = as('A_Expr', node) ?? {};
    const operator = builtInName(name) ?? '';
    if (!COMPARISONS.has(operator)) return;
    for (const [side, other] of [
      [lexpr, rexpr],
      [rexpr, lexpr],
    ]) {
      if (as('ColumnRef', other)) this.use(operator === '=' ? side : undefined, 'join');
      else if (findAll('ColumnRef', other).length === 0) {
        this.use(side, 'filter', topLevel && kind === 'AEXPR_OP' && operator === '=');
      }
    }
  }

  private groupKey(key: Node): void {
    const members = as('GroupingSet', key)?.content ?? as('RowExpr', key)?.args;
    if (members) for (const member of members) this.groupKey(member);
    else this.use(this.output(key), 'group');
  }

  private aggregate(node: Node): boolean {
    const call = as('FuncCall', node);
    if (call && !call.over && AGGREGATES.has(builtInName(call.funcname) ?? '')) {
      this.use(call.args?.[0], 'aggregate');
      this.condition(call.agg_filter);
    }
    return !as('SubLink', node);
  }

  /** What a position or a label in GROUP BY or ORDER BY stands for. */
  private output(key: Node | undefined): Node | undefined {
    const targets = targetsOf(this.select);
    const position = as('A_Const', key)?.ival?.ival;
    if (position) return targets[position - 1]?.val;
    return targets.find(({ name }) => name !== undefined && name === bareName(key))?.val ?? key;
  }

  private use(node: Node | undefined, role: Role, pinned = false): void {
    const [name, qualifier] = nameParts(as('ColumnRef', node)?.fields).reverse();
    if (name !== undefined) this.scope.uses.push({ qualifier, name, role, pinned });
  }
}
