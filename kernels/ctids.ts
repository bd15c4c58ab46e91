import { Address } from './format';

export function ctidsOfRows(
  rows: Address,
  count: u32,
  runRows: Address,
  runCtids: Address,
  runs: u32,
  out: Address,
): void {
  const walk = count * 4 > runs;
  let run: u32 = 0;
  for (let i: u32 = 0; i < count; i++) {
    const row = u32(load<u16>(rows + i * 2));
    if (walk) {
      while (run + 1 < runs && u32(load<u16>(runRows + run * 2, 2)) <= row) run++;
    } else {
      // Each search starts afresh and takes no branch on the data, so several overlap in the processor.
      run = 0;
      for (let span = runs; span > 1; span -= span >> 1) {
        const half = span >> 1;
        run += half & -u32(u32(load<u16>(runRows + (run + half) * 2)) <= row);
      }
    }
    store<f64>(out + i * 8, load<f64>(runCtids + run * 8) + f64(i32(row - u32(load<u16>(runRows + run * 2)))));
  }
}
