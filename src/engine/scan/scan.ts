import { type GenerationHandle, LiveGroup } from '../generation.js';
import type { Lane } from '../lane.js';
import { narrow, type Plan } from './step.js';

/** Thrown by `Pace` to unwind a scan. One instance serves, since nobody needs its stack. */
export const INTERRUPTED = new Error('scan was interrupted');

/** Called before each piece of work with its expected microseconds. It throws `INTERRUPTED` to end the scan. */
export type Pace = (micros: number) => void;

/** One task's pass over a generation: every `stride`th row group from `first`, so that clustered work divides evenly. */
export class Scan {
  constructor(
    private readonly lanes: readonly Lane[],
    readonly handle: GenerationHandle,
    readonly pace: Pace,
    private readonly first = 0,
    private readonly stride = 1,
  ) {}

  groups(): LiveGroup[] {
    const groups: LiveGroup[] = [];
    for (let index = this.first; index < this.handle.groups; index += this.stride) {
      groups.push(new LiveGroup(this.lanes, this.handle, index));
    }
    return groups;
  }

  /** Sets `lane.selection` to the group's live rows that pass the plan, less the sorted `exclude`, and counts them. */
  select(group: LiveGroup, plan: Plan, exclude?: Float64Array): number {
    if (plan === false) return 0;
    this.pace(plan === true ? 0 : plan.cost);
    const { selection, bytes } = group.lane;
    group.selectLive(selection);
    if (!narrow(plan, selection)) return 0;
    if (exclude) for (const row of group.findRows(exclude)) bytes[selection + (row >> 3)] &= ~(1 << (row & 7));
    return plan === true && !exclude ? group.liveRows : group.count(selection);
  }
}
