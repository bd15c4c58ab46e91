const STEPS = [1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 8];

/** The upper bounds of the buckets, in milliseconds: from 10 µs to 80 s. One more bucket has the rest. */
export const BOUNDS: readonly number[] = [-2, -1, 0, 1, 2, 3, 4].flatMap((power) =>
  STEPS.map((step) => Number(`${step}e${power}`)),
);

/** Counts times in fixed buckets. It is filled for every statement, so it neither allocates nor hashes. */
export class LatencyHistogram {
  readonly counts = new Float64Array(BOUNDS.length + 1);
  sum = 0;

  get count(): number {
    return this.countUpTo(Infinity);
  }

  add(milliseconds: number): void {
    let [low, high] = [0, BOUNDS.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (milliseconds <= BOUNDS[middle]) high = middle;
      else low = middle + 1;
    }
    this.counts[low]++;
    this.sum += milliseconds;
  }

  /** `bound` must be one of `BOUNDS`, or infinite. */
  countUpTo(bound: number): number {
    return this.counts.reduce((total, count, at) => ((BOUNDS[at] ?? Infinity) <= bound ? total + count : total), 0);
  }

  /** Adds all of another's times, or with a `sign` of -1 takes them away. */
  merge(other: LatencyHistogram, sign = 1): this {
    other.counts.forEach((count, at) => (this.counts[at] += sign * count));
    this.sum += sign * other.sum;
    return this;
  }

  /** Interpolated within its bucket. */
  quantile(share: number): number | undefined {
    let rank = share * this.count;
    for (const [at, count] of this.counts.entries()) {
      const low = BOUNDS[at - 1] ?? 0;
      if (count > 0 && rank <= count) return low + (((BOUNDS[at] ?? low) - low) * rank) / count;
      rank -= count;
    }
    return undefined;
  }
}
