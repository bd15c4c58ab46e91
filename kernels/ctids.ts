import { Address } from './format';

/** Pages hold similar numbers of rows, so a row's run is mostly this close to where it would be if all were equal. */
const NEARBY_RUNS: u32 = 16;

function startOf(runRows: Address, run: u32): u32 {
  return load<u16>(runRows + run * 2);
}

function findRun(row: u32, runRows: Address, runs: u32): u32 {
  const guess = u32(min<u64>((u64(row) * runs) / (startOf(runRows, runs - 1) + 1), runs - 1));
  let run = max(guess, NEARBY_RUNS) - NEARBY_RUNS;
  let end = min(guess + NEARBY_RUNS, runs);
  if (startOf(runRows, run) > row) run = 0;
  if (end < runs && startOf(runRows, end) <= row) end = runs;
  // No branch here depends on the data, so several searches overlap in the processor.
  for (let span = end - run; span > 1; span -= span >> 1) {
    run += (span >> 1) & -u32(startOf(runRows, run + (span >> 1)) <= row);
  }
  return run;
}

/** Steps from `run` to the row's run, eight at a time. What it reads past the last run makes no difference. */
function advance(run: u32, row: u32, runRows: Address, runs: u32): u32 {
  let passed: u32;
  do {
    passed = ctz(i16x8.bitmask(i16x8.gt_u(v128.load(runRows + run * 2, 2), i16x8.splat(i16(row)))) | 0x100);
    run += passed;
  } while (passed === 8 && run < runs);
  return min(run, runs - 1);
}

export function ctidsOfRows(
  rows: Address,
  count: u32,
  runRows: Address,
  runCtids: Address,
  runs: u32,
  out: Address,
): void {
  const walk = count * NEARBY_RUNS > runs;
  let run: u32 = 0;
  for (let i: u32 = 0; i < count; i++) {
    const row = u32(load<u16>(rows + i * 2));
    run = walk ? inline.always(advance(run, row, runRows, runs)) : inline.always(findRun(row, runRows, runs));
    store<f64>(out + i * 8, load<f64>(runCtids + run * 8) + f64(i32(row - startOf(runRows, run))));
  }
}
