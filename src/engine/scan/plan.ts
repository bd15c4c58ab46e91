/** Turns a predicate's keys into one row group's codes. That alone settles groups whose bounds lie all in or all out. */
import { lowerBound } from '../arrays.js';
import type { Column } from '../group/column.js';
import { GROUP_ROWS } from '../group/format.js';
import type { RowGroup } from '../group/row-group.js';
import type { Predicate } from './predicate.js';
import { Conjunction, ContainerUnion, Members, negate, type Plan, SliceRange, type Step } from './step.js';

/** Comparing more slices than this for an IN list takes longer than decoding the column. */
const MAX_COMPARED_SLICES = 320;
/** Up to this many keys are looked up one by one. */
const FEW_KEYS = 16;

export function planFor(predicate: Predicate, group: RowGroup): Plan {
  const plan =
    predicate.kind === 'and' ? planAnd(predicate, group) : planLeaf(predicate, group.column(predicate.column));
  return predicate.negated ? negate(plan) : plan;
}

export function planBoth(group: RowGroup, a: Plan, b: Plan): Plan {
  if (typeof a === 'boolean') return a && b;
  if (typeof b === 'boolean') return b && a;
  return new Conjunction(group.lane, group.blocks, [a, b]);
}

/** The rows with a code in `[from, to)`. */
export function planCodes(column: Column, from: number, to: number): Plan {
  if (from >= to) return false;
  const { codes } = column;
  if (column.sliced) return to - from === codes || new SliceRange(column, from, to);
  if ((to - from) * 2 <= codes || column.storage === 'terms') return new ContainerUnion(column, [from, to]);
  const others = [...(from > 0 ? [0, from] : []), ...(to < codes ? [to, codes] : [])];
  return others.length === 0 || new ContainerUnion(column, others).invert();
}

export function planNull(column: Column): Plan {
  return planCodes(column, column.keys, column.codes);
}

function allOf({ lane, blocks }: RowGroup | Column, steps: Step[]): Plan {
  return steps.length > 1 ? new Conjunction(lane, blocks, steps) : (steps[0] ?? true);
}

function anyOf(column: Column, steps: Step[]): Plan {
  for (const step of steps) step.invert();
  return negate(allOf(column, steps));
}

function planAnd({ children, weight }: Predicate, group: RowGroup): Plan {
  const steps: Step[] = [];
  for (const child of children) {
    const plan = planFor(child, group);
    if (plan === false) return false;
    if (plan !== true) steps.push(plan);
  }
  const plan = allOf(group, steps);
  if (weight !== 1 && typeof plan !== 'boolean') {
    plan.share **= weight;
    plan.cost *= weight;
  }
  return plan;
}

function planLeaf({ kind, low, high, keys, weight }: Predicate, column: Column): Plan {
  if (kind === 'null') return planNull(column);
  if (kind === 'range') {
    const from = low ? column.rank(low.key, !low.inclusive) : 0;
    return from < column.keys && planCodes(column, from, high ? column.rank(high.key, high.inclusive) : column.keys);
  }
  if (keys.length === 1 && weight === 1) {
    const code = column.find(keys[0]);
    return code >= 0 && planCodes(column, code, code + 1);
  }
  const plan = planList(column, findCodes(column, keys));
  if (weight !== 1 && typeof plan !== 'boolean') {
    plan.share = Math.min(plan.share * weight, 1);
    plan.cost = Math.min(plan.cost * weight, new Members(column, new Int32Array()).cost);
  }
  return plan;
}

/** The rows with one of the sorted codes. */
function planList(column: Column, codes: number[]): Plan {
  const ranges: number[] = [];
  for (const code of codes) {
    if (ranges.length > 0 && ranges[ranges.length - 1] === code) ranges[ranges.length - 1]++;
    else ranges.push(code, code + 1);
  }
  if (ranges.length <= 2) return ranges.length > 0 && planCodes(column, ranges[0], ranges[1]);
  if (!column.sliced) return new ContainerUnion(column, ranges);

  const steps: Step[] = [];
  if ((ranges.length / 2) * column.bits <= MAX_COMPARED_SLICES) {
    for (let i = 0; i < ranges.length; i += 2) steps.push(new SliceRange(column, ranges[i], ranges[i + 1]));
  } else {
    const members = new Int32Array(codes);
    for (let i = 0; i < members.length; i += GROUP_ROWS) {
      steps.push(new Members(column, members.subarray(i, i + GROUP_ROWS)));
    }
  }
  return anyOf(column, steps);
}

/** The codes of those of the sorted keys that the column has. */
function findCodes(column: Column, keys: BigInt64Array | string[]): number[] {
  const codes: number[] = [];
  if (keys.length <= FEW_KEYS) {
    for (let i = 0; i < keys.length; i++) {
      const code = column.find(keys[i]);
      if (code >= 0) codes.push(code);
    }
  } else if (Array.isArray(keys)) {
    // The list and the dictionary take turns to skip ahead, so the shorter of the two sets the time.
    for (let i = 0; i < keys.length;) {
      const code = column.rank(keys[i], false);
      if (code === column.keys) break;
      if (column.compare(code, keys[i]) === 0) {
        codes.push(code);
        i++;
      } else {
        i = keys.length > column.keys ? lowerBound(keys, column.keyOf(code) as string, i + 1) : i + 1;
      }
    }
  } else if (column.keys > 0) {
    const { lane } = column;
    const end = lowerBound(keys, (column.keyOf(column.keys - 1) as bigint) + 1n);
    for (let start = lowerBound(keys, column.keyOf(0) as bigint); start < end; start += GROUP_ROWS) {
      const piece = keys.subarray(start, Math.min(start + GROUP_ROWS, end));
      lane.i64.set(piece, lane.keys >> 3);
      const found = lane.kernels.codesOfKeys(column.address, lane.keys, piece.length, lane.members);
      for (let i = 0; i < found; i++) codes.push(lane.i32[(lane.members >> 2) + i]);
    }
  }
  return codes;
}
