import { align, blocksFor, CACHE_LINE, CONTAINER, containerBytes, FORM } from './format.js';

/** Per byte, lists and runs take about this many times longer to read than vectors. */
const SCALAR_WEIGHT = 8;

/** Chooses the smallest container for each code, and writes them if asked. */
export class ContainerPlan {
  /** The size in bytes, weighted by how slow they are to read. */
  readonly weight: number;
  private readonly directory: Int32Array;
  private readonly byteLength: number;

  /** Takes distinct pairs of a code and a row, by ascending row. Without `pairRows`, each row has one pair. */
  constructor(
    rows: number,
    codes: number,
    private readonly pairCodes: Int32Array,
    private readonly pairRows?: Uint16Array,
  ) {
    const counts = new Int32Array(codes);
    const runs = new Int32Array(codes);
    const nextRow = new Int32Array(codes).fill(-1);
    for (let pair = 0; pair < pairCodes.length; pair++) {
      const code = pairCodes[pair];
      const row = pairRows ? pairRows[pair] : pair;
      counts[code]++;
      runs[code] += Number(nextRow[code] !== row);
      nextRow[code] = row + 1;
    }

    const blocks = blocksFor(rows);
    const directory = (this.directory = new Int32Array(codes * CONTAINER.words));
    let end = directory.byteLength;
    this.weight = end;
    for (let code = 0; code < codes; code++) {
      const size = (form: number): number => containerBytes(form, counts[code], blocks);
      let form: number = FORM.vector;
      if (size(FORM.list) < size(form)) form = FORM.list;
      if (size(runs[code]) < size(form)) form = runs[code];
      if (form === FORM.vector) end = align(end, CACHE_LINE);
      directory[code * CONTAINER.words + CONTAINER.offset] = end;
      directory[code * CONTAINER.words + CONTAINER.rows] = counts[code];
      directory[code * CONTAINER.words + CONTAINER.form] = form;
      end += size(form);
      this.weight += size(form) * (form === FORM.vector ? 1 : SCALAR_WEIGHT);
    }
    this.byteLength = end;
  }

  write(): Uint8Array {
    const { directory, pairCodes, pairRows } = this;
    const halves = new Uint16Array(this.byteLength / 2);
    new Int32Array(halves.buffer, 0, directory.length).set(directory);
    const written = new Int32Array(directory.length / CONTAINER.words);
    for (let pair = 0; pair < pairCodes.length; pair++) {
      const code = pairCodes[pair];
      const row = pairRows ? pairRows[pair] : pair;
      const start = directory[code * CONTAINER.words + CONTAINER.offset] >> 1;
      const form = directory[code * CONTAINER.words + CONTAINER.form];
      if (form === FORM.vector) {
        halves[start + (row >> 4)] |= 1 << (row & 15);
      } else if (form === FORM.list) {
        halves[start + written[code]++] = row;
      } else {
        const continues = written[code] > 0 && halves[start + written[code] - 1] === row - 1;
        if (!continues) {
          halves[start + written[code]] = row;
          written[code] += 2;
        }
        halves[start + written[code] - 1] = row;
      }
    }
    return new Uint8Array(halves.buffer);
  }
}
