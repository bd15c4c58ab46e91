import type { LiveGroup } from '../generation.js';
import type { Column } from '../group/column.js';
import type { Address } from '../kernels.js';
import type { Hits, Key, SortKey } from '../query.js';
import { COST } from './costs.js';
import { planBoth, planCodes, planFor, planNull } from './plan.js';
import { type Predicate, scalarStorageOf } from './predicate.js';
import type { Scan } from './scan.js';
import { narrow, negate, type Plan } from './step.js';

/** Rows with the same sort keys. Their ctids are dropped once no answer within `maxHits` could hold them. */
interface Candidate {
  keys: (Key | null)[];
  rows: number;
  ctids: number | Float64Array | undefined;
}

function compareKeys(a: Key | null, b: Key | null, { descending, nullsFirst }: SortKey): number {
  if (a === b) return 0;
  if (a === null || b === null) return (a === null) === nullsFirst ? -1 : 1;
  return a < b !== descending ? -1 : 1;
}

/** No row of the group sorts before this key. */
function bestKey(column: Column, { descending, nullsFirst }: SortKey): Key | null {
  if (column.keys === 0 || (nullsFirst && column.nulls > 0)) return null;
  return column.keyOf(descending ? column.keys - 1 : 0);
}

/** The rows that sort before a cut between the keys' codes, which lies just below the code `cut`. */
function planAhead(column: Column, { descending, nullsFirst }: SortKey, cut: number): Plan {
  const plan = descending === nullsFirst ? planCodes(column, 0, cut) : planCodes(column, cut, column.keys);
  return nullsFirst ? negate(plan) : plan;
}

/**
 * Finds the first rows in an order. It visits groups by their best key, and once it has enough rows, the last one's
 * first key skips groups and filters the rest. Within a group, slices find the cut without decoding the losers.
 */
export class TopRows {
  private candidates: Candidate[] = [];
  /** Rows that the last `prune` kept, and rows added since. */
  private kept = 0;
  private added = 0;
  private last: Candidate | undefined;
  private complete = true;

  constructor(
    private readonly scan: Scan,
    private readonly order: readonly SortKey[],
    private readonly count: number,
    private readonly ties: boolean,
    private readonly maxHits: number,
  ) {
    for (const { column } of order) scalarStorageOf(scan.handle.storages, column);
  }

  find(predicate: Predicate): Hits | undefined {
    const { scan, order, count, maxHits } = this;
    const [first] = order;
    const queue = scan.groups().map((group) => ({ group, best: bestKey(group.column(first.column), first) }));
    queue.sort((a, b) => compareKeys(a.best, b.best, first));

    for (const { group, best } of queue) {
      const standing = this.last ? compareKeys(best, this.last.keys[0], first) : -1;
      if (standing >= 0 && order.length === 1 && this.kept > maxHits) return undefined;
      // Until some row is known to be left out, the losers must be looked for too.
      if (!this.complete && (standing > 0 || (standing === 0 && order.length === 1 && !this.ties))) break;
      let plan = planFor(predicate, group);
      if (this.last && !this.complete) plan = planBoth(group, plan, this.planContenders(group, this.last.keys[0]));
      const found = scan.select(group, plan);
      if (found === 0) continue;
      if (Math.min(count, this.kept + this.added + found) > maxHits) return undefined;
      scan.pace(Math.min(found, count) * COST.topRow);
      this.addBest(group, found);
      const due = this.kept + this.added >= count && this.added * 3 >= this.kept;
      // The decision to give up, above, must see every row found so far.
      if (due || this.kept > maxHits) this.prune();
    }
    if (this.added > 0) this.prune();
    return this.kept > maxHits ? undefined : { ctids: this.ctids(), complete: this.complete };
  }

  /** The rows whose first key does not sort after `threshold`. */
  private planContenders(group: LiveGroup, threshold: Key | null): Plan {
    const [first] = this.order;
    const column = group.column(first.column);
    if (threshold === null) return !first.nullsFirst || planNull(column);
    return planAhead(column, first, column.rank(threshold, !first.descending));
  }

  /** Adds the first `count` of the `tied` rows of the selection, with ties, settling one sort key at a time. */
  private addBest(group: LiveGroup, tied: number): void {
    const { kernels, selection, subset } = group.lane;
    const keys: (Key | null)[] = [];
    let needed = this.count;
    for (const sort of this.order) {
      if (tied <= needed) return this.addRows(group, selection);
      const column = group.column(sort.column);
      const code = this.codeAt(group, column, sort, tied, needed - 1);
      const ahead =
        code === column.keys
          ? !sort.nullsFirst && negate(planNull(column))
          : planAhead(column, sort, sort.descending ? code + 1 : code);
      kernels.copyBitmap(subset, selection, group.blocks);
      const winners = narrow(ahead, subset) ? group.count(subset) : 0;
      if (winners > 0) this.addRows(group, subset);
      needed -= winners;

      narrow(planCodes(column, code, code + 1), selection);
      const ties = group.count(selection);
      if (winners + ties < tied) this.complete = false;
      tied = ties;
      keys.push(column.keyOf(code));
    }
    this.scan.pace(tied * COST.hit);
    if (!this.ties && tied > needed) [tied, this.complete] = [needed, false];
    const ctids = tied <= this.maxHits ? group.ctidsOf(selection).slice(0, tied) : undefined;
    this.candidates.push({ keys, rows: tied, ctids });
    this.added += tied;
  }

  /** The code of the row at `position`, from 0, when the selection's `rows` are in the order of `sort`. */
  private codeAt(group: LiveGroup, column: Column, sort: SortKey, rows: number, position: number): number {
    const { kernels, selection, subset } = group.lane;
    kernels.copyBitmap(subset, selection, group.blocks);
    const nulls = narrow(planNull(column), subset) ? group.count(subset) : 0;
    if (sort.nullsFirst) position -= nulls;
    if (position < 0 || position >= rows - nulls) return column.keys;
    return column.nthCode(selection, sort.descending ? rows - nulls - 1 - position : position);
  }

  private addRows(group: LiveGroup, bitmap: Address): void {
    const { candidates } = this;
    const { i32, codes } = group.lane;
    const start = candidates.length;
    for (const ctid of group.ctidsOf(bitmap)) candidates.push({ keys: [], rows: 1, ctids: ctid });
    for (const sort of this.order) {
      const column = group.column(sort.column);
      const rows = column.decode(bitmap);
      for (let i = 0; i < rows; i++) candidates[start + i].keys.push(column.keyOf(i32[(codes >> 2) + i]));
    }
    this.added += candidates.length - start;
  }

  private readonly compare = (a: Candidate, b: Candidate): number => {
    for (let i = 0; i < this.order.length; i++) {
      const order = compareKeys(a.keys[i], b.keys[i], this.order[i]);
      if (order !== 0) return order;
    }
    return 0;
  };

  /** Keeps the first `count` rows and their ties. */
  private prune(): void {
    const candidates = this.candidates.sort(this.compare);
    let end = 0;
    this.kept = this.added = 0;
    while (end < candidates.length && this.kept < this.count) this.kept += candidates[end++].rows;
    if (this.kept < this.count) return;

    const last = (this.last = candidates[end - 1]);
    if (!this.ties && this.kept > this.count) {
      last.rows -= this.kept - this.count;
      if (last.ctids instanceof Float64Array) last.ctids = last.ctids.subarray(0, last.rows);
      [this.kept, this.complete] = [this.count, false];
    }
    const lastEnd = end;
    let ties = 0;
    while (this.ties && end < candidates.length && this.compare(candidates[end], last) === 0)
      ties += candidates[end++].rows;
    this.kept += ties;
    if (end < candidates.length) this.complete = false;
    if (this.kept > this.maxHits) {
      // Only better rows from a later group can save the query, and they would push out all of these ties.
      last.rows += ties;
      last.ctids = undefined;
      end = lastEnd;
    }
    candidates.length = end;
  }

  private ctids(): Float64Array {
    const all = new Float64Array(this.kept);
    let length = 0;
    for (const { rows, ctids } of this.candidates) {
      if (ctids === undefined) throw new Error('rows that were given up are part of the answer');
      if (typeof ctids === 'number') all[length] = ctids;
      else all.set(ctids, length);
      length += rows;
    }
    return all;
  }
}
