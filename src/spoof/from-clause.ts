import type { Node, RangeVar, SelectStmt } from 'libpg-query';
import { as, conjunctsOf, nameParts } from './syntax.js';

export interface FromTable {
  range: RangeVar;
  /** An outer join may replace its columns with NULLs, so a condition on them does not choose its rows. */
  nullable: boolean;
  /** The conjuncts that hold for each of its rows in the result: those of WHERE and of the inner joins above it. */
  conjuncts: Node[];
}

/** The tables of one FROM clause, and how they are joined. */
export class FromClause {
  readonly tables: FromTable[] = [];
  /** Every item is in `tables`. */
  onlyTables = true;
  private readonly merged = new Set<string | undefined>();
  private natural = false;

  constructor(select: SelectStmt) {
    const conjuncts = conjunctsOf(select.whereClause);
    for (const item of select.fromClause ?? []) this.add(item, false, conjuncts);
  }

  /** Whether USING or NATURAL may have made one column of two with this name. */
  readonly isMerged = (name: string): boolean => this.natural || this.merged.has(name);

  private add(item: Node | undefined, nullable: boolean, conjuncts: Node[]): void {
    const range = as('RangeVar', item);
    const join = as('JoinExpr', item);
    if (range) {
      this.tables.push({ range, nullable, conjuncts });
    } else if (join && !join.alias) {
      this.natural ||= join.isNatural ?? false;
      for (const name of nameParts(join.usingClause)) this.merged.add(name);
      const { jointype } = join;
      const below = jointype === 'JOIN_INNER' ? [...conjuncts, ...conjunctsOf(join.quals)] : conjuncts;
      this.add(join.larg, nullable || jointype === 'JOIN_RIGHT' || jointype === 'JOIN_FULL', below);
      this.add(join.rarg, nullable || jointype === 'JOIN_LEFT' || jointype === 'JOIN_FULL', below);
    } else {
      this.onlyTables = false;
    }
  }
}
