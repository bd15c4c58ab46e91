/** Plans a statement that reads indexed tables inside joins, subqueries, CTEs or set operations. */
import type { Node, RangeVar, SelectStmt } from 'libpg-query';
import { FromClause, type FromTable } from './from-clause.js';
import { indexCalls } from './index-calls.js';
import type { Column, IndexedTable } from './indexed-table.js';
import type { JoinPlan, JoinScan, Star } from './plan.js';
import { allOf, leavesOf, type Predicate } from './predicate.js';
import type { Reason } from './reason.js';
import { recheck } from './recheck.js';
import { aliasOf, Relation, writtenName, type Context } from './relation.js';
import type { Edit, Span } from './source.js';
import { allSelects, as, builtInName, findAll, nameParts } from './syntax.js';
import type { Template } from './template.js';

/** An equality between an indexed column and a column of something else. */
interface Link {
  conjunct: Node;
  column: Column;
  other: Node;
}

/** `tableOf` gives the indexed table that a name means, and `isCte` whether it may mean a CTE instead. */
export class JoinPlanner {
  private readonly scans: JoinScan[] = [];
  private readonly scanOf = new Map<RangeVar, number>();
  private readonly starSources = new Map<Star, RangeVar>();
  /** What goes before and after the conjuncts that the rewrite touches. */
  private readonly wrapping = new Map<Node, { before: Template; after: Template }>();
  private whole = true;
  private reason: Reason = 'no-index-call';

  constructor(
    private readonly context: Context,
    private readonly tableOf: (range: RangeVar) => IndexedTable | Reason | undefined,
    private readonly isCte: (range: RangeVar) => boolean,
  ) {}

  /** `span` is where the SELECT stands in a COPY. */
  plan(root: SelectStmt, span?: Span): JoinPlan | Reason {
    for (const select of allSelects({ SelectStmt: root })) {
      const from = new FromClause(select);
      for (const table of from.tables) this.addScan(table, from, select === root);
    }
    if (this.scans.length === 0) return this.reason;
    for (const [star, range] of this.starSources) star.scan = this.scanOf.get(range);

    const { source } = this.context;
    // A conjunct that is rewritten has no subquery, so these edits cannot nest.
    const edits = [...this.wrapping].map(([conjunct, { before, after }]): Edit => {
      const replacement = ['(', ...before, '(', ...recheck(conjunct, this.context), ')', ...after, ')'];
      return { ...source.spanOf(conjunct), replacement };
    });
    return {
      kind: 'join',
      class: this.whole ? 'boolean' : 'simple',
      scans: this.scans,
      rows: source.template(undefined, edits),
      select: source.template(span),
    };
  }

  private addScan({ range, nullable, conjuncts }: FromTable, from: FromClause, outermost: boolean): void {
    const table = this.tableOf(range);
    if (table === undefined) return;
    if (typeof table === 'string' || nullable) {
      this.reason = typeof table === 'string' ? table : 'outer-join';
      return;
    }

    const relation = new Relation(this.context, range, table, from.isMerged);
    const links = conjuncts.flatMap((conjunct) => linkOf(conjunct, relation) ?? []);
    const calls = new Map<Node, Predicate>();
    for (const conjunct of conjuncts) {
      const predicate = indexCalls(conjunct, relation);
      if (predicate && leavesOf(predicate).some((leaf) => 'column' in leaf)) calls.set(conjunct, predicate);
    }
    const starred = outermost ? links.flatMap((link) => this.starOf(link, relation, from) ?? []) : [];
    const anchor = [...calls.keys()].at(0) ?? starred.at(0)?.conjunct;
    if (anchor === undefined) return;

    const scan = this.scans.length;
    const stars = starred.map(({ star }) => star);
    const predicate = allOf([...calls.values()]);
    this.scans.push({ table, name: writtenName(range), alias: relation.alias, predicate, outermost, stars });
    this.scanOf.set(range, scan);
    this.whole &&= calls.size === conjuncts.length;

    this.wrap(anchor, [{ hole: 'restriction', scan }], []);
    for (const [conjunct, call] of calls) {
      // The planner carries `t.k = 5` across `t.k = other.k`, so it must go on seeing it.
      const carried = call.kind === 'compare' && links.some(({ column }) => column.number === call.column);
      if (!carried) this.wrap(conjunct, [{ hole: 'open', scan }], [{ hole: 'close', scan }]);
    }
  }

  private starOf(link: Link, relation: Relation, from: FromClause): { star: Star; conjunct: Node } | undefined {
    if (!link.column.type.canonical || link.column.type.storage === 'terms') return undefined;
    const others = from.tables.filter(({ range }) => range !== relation.range);
    const belongs = (node: Node, { range }: FromTable): boolean => {
      const parts = nameParts(as('ColumnRef', node)?.fields);
      const name = parts.at(-1);
      if (name === undefined || relation.columnName(node) !== undefined) return false;
      if (parts.length > 1) return parts.at(-2) === aliasOf(range);
      return from.onlyTables && others.length === 1 && !from.isMerged(name) && name !== relation.alias;
    };
    const other = others.find((table) => belongs(link.other, table));
    if (!other || other.nullable || other.range.alias?.colnames || this.isCte(other.range)) return undefined;

    const { source, functions } = this.context;
    const conditions = other.conjuncts.filter((conjunct) => {
      const references = findAll('ColumnRef', conjunct);
      const itsOwn = references.length > 0 && references.every((ColumnRef) => belongs({ ColumnRef }, other));
      return itsOwn && functions.of(conjunct) !== 'unknown';
    });
    if (conditions.length === 0) return undefined;

    const star: Star = {
      column: link.column.number,
      name: writtenName(other.range),
      from: source.template(source.spanOfTable(other.range)),
      key: source.templateOf(link.other),
      conditions: conditions.map((conjunct) => source.templateOf(conjunct)),
    };
    this.starSources.set(star, other.range);
    return { star, conjunct: link.conjunct };
  }

  private wrap(conjunct: Node, before: Template, after: Template): void {
    const outer = this.wrapping.get(conjunct) ?? { before: [], after: [] };
    this.wrapping.set(conjunct, { before: [...outer.before, ...before], after: [...after, ...outer.after] });
  }
}

function linkOf(conjunct: Node, relation: Relation): Link | undefined {
  const { kind, name, lexpr, rexpr } = as('A_Expr', conjunct) ?? {};
  if (kind !== 'AEXPR_OP' || builtInName(name) !== '=' || !relation.context.functions.trusts('=')) return undefined;
  const onLeft = relation.column(lexpr);
  const column = onLeft ?? relation.column(rexpr);
  const other = onLeft ? rexpr : lexpr;
  return column && other && 'ColumnRef' in other ? { conjunct, column, other } : undefined;
}
