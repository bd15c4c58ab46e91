/** All statements are taken until this many bytes have gone by of late. */
const ALLOWANCE = 64 * 1024;
/** What handling a statement costs whatever its length, in bytes. */
const OVERHEAD = 64;

/**
 * Chooses the statements that are worth a closer look, so that looking costs about the same at any load. Each chosen
 * one stands for those that were not, so weighted sums are right on average.
 */
export class Sampler {
  private recentBytes = 0;

  /** How many statements this one stands for; 0 if it is to be skipped. */
  weigh(bytes: number): number {
    const weight = (this.recentBytes += Math.min(bytes + OVERHEAD, ALLOWANCE)) / ALLOWANCE;
    if (weight <= 1) return 1;
    return Math.random() * weight < 1 ? weight : 0;
  }

  /** Call once a second. */
  tick(): void {
    this.recentBytes /= 2;
  }
}
