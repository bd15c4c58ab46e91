interface Extent {
  start: number;
  end: number;
}

/** The unused parts of one arena. It hands out the lowest address that fits, so that few pages are ever touched. */
export class FreeList {
  /** In address order; no two touch. */
  readonly extents: Extent[];

  constructor(start: number, end: number) {
    this.extents = [{ start, end }];
  }

  take(size: number): number | undefined {
    const index = this.extents.findIndex(({ start, end }) => end - start >= size);
    if (index < 0) return undefined;
    const extent = this.extents[index];
    extent.start += size;
    if (extent.start === extent.end) this.extents.splice(index, 1);
    return extent.start - size;
  }

  give(start: number, size: number): void {
    const freed = { start, end: start + size };
    let index = this.extents.findIndex((extent) => extent.start >= freed.end);
    if (index < 0) index = this.extents.length;
    let absorbed = 0;
    if (this.extents[index]?.start === freed.end) {
      freed.end = this.extents[index].end;
      absorbed++;
    }
    if (index > 0 && this.extents[index - 1].end === start) {
      freed.start = this.extents[--index].start;
      absorbed++;
    }
    this.extents.splice(index, absorbed, freed);
  }
}
