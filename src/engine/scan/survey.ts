import { type GenerationHandle, LiveGroup } from '../generation.js';
import { BLOCK_BYTES } from '../group/format.js';
import type { Lane } from '../lane.js';
import type { Filter } from '../query.js';
import { planFor } from './plan.js';
import { type Predicate, prepare } from './predicate.js';
import type { Plan, Step } from './step.js';

/** A filter with more nodes and keys than this is abridged, and judged by its plans alone. */
const SKETCH_SIZE = 48;
/** Counting a filter's nodes stops here. */
const COUNTED_NODES = 4096;
/** An estimate reads this many blocks of this many groups, for a filter of a few nodes. */
const SAMPLED_BLOCKS = 32;
const SAMPLED_GROUPS = 4;
/** So many groups are probed for clustering, and so many stand for a table that shows none. */
const PROBED_GROUPS = 4;
const UNCLUSTERED_GROUPS = 8;
/** Microseconds for which an estimate evaluates groups in full. */
const EXACT_COST = 10;
/** Fewer sampled hits than this may be strays from a cluster that the sample missed. */
const TELLING_HITS = 8;
const GOLDEN_RATIO = (Math.sqrt(5) - 1) / 2;

/** The number of nodes and keys, or a lower bound for a filter of thousands of nodes. */
export function sizeOf(filter: Filter): number {
  const pending = [filter];
  let size = 0;
  for (let next = 0; next < pending.length; next++) {
    const node = pending[next];
    if (node.kind === 'not' && pending.length < COUNTED_NODES) pending.push(node.filter);
    if (node.kind === 'and' || node.kind === 'or') {
      if (pending.length + node.filters.length > COUNTED_NODES) size += node.filters.length;
      else for (const child of node.filters) pending.push(child);
    }
    size += node.kind === 'in' ? Math.max(node.keys.length, 1) : 1;
  }
  return size;
}

export function shareOf(plan: Plan): number {
  return typeof plan === 'boolean' ? Number(plan) : plan.share;
}

/** Whether some leaf fares differently from one probe to another, or takes all rows or none in every one. */
function isClustered(predicate: Predicate, probes: LiveGroup[]): boolean {
  if (predicate.kind === 'and') return predicate.children.some((child) => isClustered(child, probes));
  let least = 1;
  let most = 0;
  for (const group of probes) {
    const share = shareOf(planFor(predicate, group));
    least = Math.min(least, share);
    most = Math.max(most, share);
  }
  return least * 2 <= most || (1 - most) * 2 <= 1 - least;
}

/** A filter's plans in all row groups or, past a fixed effort, in evenly spaced ones. It runs on the main thread. */
export class Survey {
  readonly size: number;
  /** The visited groups that were not pruned. */
  readonly visits: { group: LiveGroup; plan: Step | true }[] = [];
  /** From the visited groups to the table, by rows and by groups. */
  readonly rowScale: number;
  readonly groupScale: number;

  /** @param effort the nodes and keys to plan, over all groups */
  constructor(lanes: readonly Lane[], handle: GenerationHandle, filter: Filter, effort: number) {
    this.size = sizeOf(filter);
    const predicate = prepare(filter, handle.storages, this.size > SKETCH_SIZE ? SKETCH_SIZE : Infinity);
    let count = Math.min(handle.groups, Math.max(Math.floor(effort / Math.min(this.size, SKETCH_SIZE)), PROBED_GROUPS));
    if (count > PROBED_GROUPS + UNCLUSTERED_GROUPS) {
      const probes: LiveGroup[] = [];
      for (let i = 0; i < PROBED_GROUPS; i++) {
        probes.push(new LiveGroup(lanes, handle, Math.round((i * (handle.groups - 1)) / (PROBED_GROUPS - 1))));
      }
      if (!isClustered(predicate, probes)) count = UNCLUSTERED_GROUPS;
    }
    let rows = 0;
    for (let i = 0; i < count; i++) {
      const group = new LiveGroup(lanes, handle, Math.floor(((i + 0.5) * handle.groups) / count));
      const plan = planFor(predicate, group);
      rows += group.liveRows;
      if (plan !== false) this.visits.push({ group, plan });
    }
    this.rowScale = count > 0 ? handle.rows / rows : 0;
    this.groupScale = count > 0 ? handle.groups / count : 0;
  }

  /** Matching rows: those of the groups that pass whole, and a sample's estimate for the undecided ones. */
  estimate(): number {
    let certain = 0;
    const undecided: Undecided[] = [];
    for (const { group, plan } of this.visits) {
      if (plan === true) certain += group.liveRows;
      else undecided.push({ group, plan });
    }
    return Math.round((certain + this.estimateUndecided(undecided)) * this.rowScale);
  }

  private estimateUndecided(undecided: Undecided[]): number {
    let rows = 0;
    let modelled = 0;
    let cost = 0;
    for (const { group, plan } of undecided) {
      rows += group.liveRows;
      modelled += group.liveRows * plan.share;
      cost += plan.cost + 0.25;
    }
    if (this.size > SKETCH_SIZE || modelled === 0) return modelled;
    if (cost <= EXACT_COST) return undecided.reduce((sum, each) => sum + countSample(each, Infinity).hits, 0);

    // Groups are drawn half by their rows and half by their modelled matches, so that neither kind of skew is missed.
    const draws = Math.max(Math.round(SAMPLED_GROUPS * Math.min(8 / this.size, 1)), 2);
    let estimate = 0;
    let sampledRows = 0;
    let hits = 0;
    let drawn = 0;
    let mass = 0;
    for (const each of undecided) {
      const { liveRows } = each.group;
      const chance = (liveRows / rows + (liveRows * each.plan.share) / modelled) / 2;
      mass += chance;
      const times = Math.round(mass * draws) - drawn;
      if (times === 0) continue;
      // Lists and runs are read whole, however few blocks are sampled, and a range can have thousands of them.
      if (each.plan.cost > EXACT_COST * 8) return modelled;
      const sample = countSample(each, (times * SAMPLED_BLOCKS) / SAMPLED_GROUPS);
      estimate += ((sample.hits / Math.max(sample.rows, 1)) * liveRows * times) / (chance * draws);
      sampledRows += sample.rows;
      hits += sample.hits;
      drawn += times;
    }
    // The model has no noise, so it stands unless the sample contradicts it.
    const expected = (modelled * sampledRows) / rows;
    if (Math.abs(hits - expected) <= 2 * Math.sqrt(expected) + 1) return modelled;
    if (hits > expected || hits >= TELLING_HITS) return estimate;
    // When bounds leave only a few groups, their matches probably lie together, between the sampled blocks.
    if (undecided.length <= draws) return modelled;
    // Either there are hardly any, or they lie together and a few moved rows have widened the other groups' bounds.
    return Math.sqrt((modelled * rows * Math.max(hits, 1)) / sampledRows);
  }
}

interface Undecided {
  group: LiveGroup;
  plan: Step;
}

/** Evaluates a plan on `blocks` of a group's blocks, spread evenly but out of step with any period in the data. */
function countSample({ group, plan }: Undecided, blocks: number): { rows: number; hits: number } {
  const { kernels, selection, subset } = group.lane;
  if (blocks >= group.blocks) {
    group.selectLive(subset);
  } else {
    group.selectLive(selection);
    kernels.clearBitmap(subset, group.blocks);
    for (let i = 0; i < blocks; i++) {
      const offset = Math.floor(((i + (((i + 1) * GOLDEN_RATIO) % 1)) * group.blocks) / blocks) * BLOCK_BYTES;
      kernels.copyBitmap(subset + offset, selection + offset, 1);
    }
  }
  const rows = group.count(subset);
  return { rows, hits: plan.narrow(subset, 0) ? group.count(subset) : 0 };
}
