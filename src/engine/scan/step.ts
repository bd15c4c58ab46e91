import type { Column } from '../group/column.js';
import { BITMAP_BYTES, CONTAINER, FORM } from '../group/format.js';
import type { Address } from '../kernels.js';
import { type Lane, STACK_BITMAPS } from '../lane.js';
import { COST } from './costs.js';

/** What a predicate comes to in one row group: every row, no row, or a step that finds out. */
export type Plan = Step | boolean;

/** Narrows a selection in place. A step belongs to one plan, which may change it. */
export abstract class Step {
  protected inverted = false;
  /** The part of the rows that it is expected to keep. */
  share = 1;
  /** Microseconds over a dense selection. */
  cost = 0;

  /** False if no row is left. `depth` bitmaps of the lane's stack are in use. */
  abstract narrow(selection: Address, depth: number): boolean;

  invert(): this {
    this.inverted = !this.inverted;
    this.share = 1 - this.share;
    return this;
  }
}

export function negate(plan: Plan): Plan {
  return typeof plan === 'boolean' ? !plan : plan.invert();
}

/** False if no row is left of a selection that had some. */
export function narrow(plan: Plan, selection: Address): boolean {
  return typeof plan === 'boolean' ? plan : plan.narrow(selection, 0);
}

/** The part of a sliced column's rows that `count` of its keys are expected to have. */
function shareOfKeys({ keys, nulls, rows }: Column, count: number): number {
  return (count / keys) * (1 - nulls / rows);
}

/** A comparison seldom reads more slices than this. */
const DECISIVE_BITS = 11;

/** The codes in `[from, to)` of a sliced column. */
export class SliceRange extends Step {
  constructor(
    private readonly column: Column,
    private readonly from: number,
    private readonly to: number,
  ) {
    super();
    this.share = from === column.keys ? column.nulls / column.rows : shareOfKeys(column, to - from);
    this.cost = (Math.min(column.bits, DECISIVE_BITS) + 1) * column.blocks * COST.line;
  }

  narrow(selection: Address): boolean {
    const { from, to, inverted } = this;
    const { lane, data, bits, blocks, codes } = this.column;
    // No row has a code past the last, and an open end saves a comparison.
    const end = to === codes && to - from > 1 ? 1 << bits : to;
    return lane.kernels.narrowRange(selection, data, bits, blocks, from, end, inverted, lane.work) !== 0;
  }
}

/** Up to 65,536 sorted codes of a sliced column, found by decoding it. */
export class Members extends Step {
  constructor(
    private readonly column: Column,
    private readonly members: Int32Array,
  ) {
    super();
    this.share = shareOfKeys(column, members.length);
    this.cost = column.rows * COST.memberRow;
  }

  narrow(selection: Address): boolean {
    const { column, inverted } = this;
    const { kernels, i32, codes, members, table } = column.lane;
    column.decode(selection);
    i32.set(this.members, members >> 2);
    const count = this.members.length;
    return kernels.narrowMembers(selection, column.blocks, codes, column.bits, members, count, table, inverted) !== 0;
  }
}

/** So that planning takes the same time however many containers a range has. */
const SAMPLED_CONTAINERS = 16;

/** The rows of some containers. `ranges` has a `from` and a `to` code for each stretch of them. */
export class ContainerUnion extends Step {
  constructor(
    private readonly column: Column,
    private readonly ranges: readonly number[],
  ) {
    super();
    const vectorCost = column.blocks * COST.line;
    let rows = 0;
    for (let i = 0; i < ranges.length; i += 2) {
      const stride = Math.ceil((ranges[i + 1] - ranges[i]) / SAMPLED_CONTAINERS);
      for (let code = ranges[i]; code < ranges[i + 1]; code += stride) {
        const count = column.container(code, CONTAINER.rows);
        const form = column.container(code, CONTAINER.form);
        rows += count * stride;
        this.cost += stride * (form === FORM.vector ? vectorCost : (form === FORM.list ? count : form) * COST.item);
      }
    }
    this.share = Math.min(rows / column.rows, 1);
    this.cost += vectorCost / 2;
  }

  narrow(selection: Address): boolean {
    const { column, ranges } = this;
    const { lane, data, blocks } = column;
    let union = lane.spare;
    const single = ranges.length === 2 && ranges[1] - ranges[0] === 1;
    if (single && column.container(ranges[0], CONTAINER.form) === FORM.vector) {
      union = data + column.container(ranges[0], CONTAINER.offset);
    } else {
      lane.kernels.clearBitmap(union, blocks);
      for (let i = 0; i < ranges.length; i += 2) {
        lane.kernels.uniteContainers(union, blocks, data, ranges[i], ranges[i + 1]);
      }
    }
    return lane.kernels.narrowBitmap(selection, union, blocks, this.inverted) !== 0;
  }
}

/** Two or more steps. Inverted, and with inverted steps, it is their union. */
export class Conjunction extends Step {
  private sorted = false;

  constructor(
    private readonly lane: Lane,
    private readonly blocks: number,
    private readonly steps: Step[],
  ) {
    super();
    for (const step of steps) {
      this.share *= step.share;
      this.cost += step.cost;
    }
  }

  narrow(selection: Address, depth: number): boolean {
    if (!this.inverted) return this.narrowByAll(selection, depth);
    const { lane, blocks } = this;
    const passing = lane.stack + (depth % STACK_BITMAPS) * BITMAP_BYTES;
    // Past its end the stack wraps round, and the bitmap that was there waits in private memory.
    const displaced = depth >= STACK_BITMAPS ? lane.copyOut(passing, BITMAP_BYTES) : undefined;
    lane.kernels.copyBitmap(passing, selection, blocks);
    this.narrowByAll(passing, depth + 1);
    const left = lane.kernels.narrowBitmap(selection, passing, blocks, true) !== 0;
    if (displaced) lane.bytes.set(displaced, passing);
    return left;
  }

  private narrowByAll(selection: Address, depth: number): boolean {
    if (!this.sorted) sortByValue(this.steps);
    this.sorted = true;
    for (const step of this.steps) if (!step.narrow(selection, depth)) return false;
    return true;
  }
}

/** Negative if `a` removes more rows for its cost, and so should run first. */
function compareValue(a: Step, b: Step): number {
  return a.cost * (1 - b.share) - b.cost * (1 - a.share);
}

function sortByValue(steps: Step[]): void {
  if (steps.length > 16) return void steps.sort(compareValue);
  // Array.prototype.sort takes longer to start than this takes to finish.
  for (let i = 1; i < steps.length; i++) {
    const step = steps[i];
    let at = i;
    for (; at > 0 && compareValue(step, steps[at - 1]) < 0; at--) steps[at] = steps[at - 1];
    steps[at] = step;
  }
}
