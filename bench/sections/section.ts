import type { ContenderName } from '../lab/contender.js';
import type { Lab } from '../lab/lab.js';
import { median } from '../lab/statistics.js';
import type { Tool } from '../lab/tools.js';
import type { Figure } from '../report/figure.js';
import type { Pick } from '../workloads/workload.js';

export interface Context {
  lab: Lab;
  /** The rows of the Set Query table. Other sizes follow from it. */
  rows: number;
  /** The rows for writes, for pass-through and at the small end of scaling. */
  fewRows: number;
  /** The length of one timed load. */
  seconds: number;
  pick: Pick;
  /** Contenders to leave out of the families of queries. */
  without: string[];
  /** Lines for the report on what could not be measured. */
  skipped: string[];
}

/** A part of the benchmark that can run alone. */
export interface Section {
  name: string;
  needs?: Tool;
  run(context: Context): Promise<Figure[]>;
}

/** Measures each contender in turn, three times over, and returns the medians. */
export async function interleave<Name extends string = ContenderName>(
  measures: Partial<Record<Name, () => Promise<number>>>,
  update: (state: string) => void,
): Promise<Partial<Record<Name, number>>> {
  const entries = Object.entries(measures) as [Name, () => Promise<number>][];
  const samples = entries.map((): number[] => []);
  for (let round = 1; round <= 3; round++) {
    for (const [index, [name, measure]] of entries.entries()) {
      update(`round ${round} of 3, ${name}`);
      samples[index].push(await measure());
    }
  }
  return Object.fromEntries(entries.map(([name], index) => [name, median(samples[index])])) as Partial<
    Record<Name, number>
  >;
}
