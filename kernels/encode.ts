// From a batch's 64-bit keys to codes. `present` has a byte for each row, which is 0 for NULL.
import { clearBitmap } from './bitmaps';
import { Address, BLOCK_BYTES, Column } from './format';

export function measureKeys(keys: Address, present: Address, rows: u32, column: Column): void {
  let least = i64.MAX_VALUE;
  let greatest = i64.MIN_VALUE;
  let count: u32 = 0;
  for (let row: u32 = 0; row < rows; row++) {
    if (!load<u8>(present + row)) continue;
    const key = load<i64>(keys + row * 8);
    least = min(least, key);
    greatest = max(greatest, key);
    count++;
  }
  let step: u64 = 0;
  for (let row: u32 = 0; row < rows && step !== 1; row++) {
    if (!load<u8>(present + row)) continue;
    let other = u64(load<i64>(keys + row * 8) - least);
    while (step) {
      const rest = other % step;
      other = step;
      step = rest;
    }
    step = other;
  }
  column.min = count ? least : 0;
  column.max = count ? greatest : 0;
  column.step = max<u64>(step, 1);
  column.nulls = rows - count;
}

export function frameKeys(keys: Address, present: Address, rows: u32, column: Column, codes: Address): void {
  const least = column.min;
  const step = column.step;
  for (let row: u32 = 0; row < rows; row++) {
    const offset = u64(load<i64>(keys + row * 8) - least);
    store<u32>(codes + row * 4, load<u8>(present + row) ? u32(step === 1 ? offset : offset / step) : column.keys);
  }
}

/** A table of `2 ** bits` slots, each 0 or one more than an index into `distinct`. Finds the key's slot or a free one. */
function probe(table: Address, bits: u32, distinct: Address, key: i64): Address {
  const mixed = u64(key ^ (key >>> 29)) * ((u64(0x9e3779b9) << 32) | 0x7f4a7c15);
  let slot = u32(mixed >> (64 - bits));
  let entry = load<u32>(table + slot * 4);
  while (entry && load<i64>(distinct + (entry - 1) * 8) !== key) {
    slot = (slot + 1) & ((1 << bits) - 1);
    entry = load<u32>(table + slot * 4);
  }
  return table + slot * 4;
}

function tableBits(limit: u32): u32 {
  return max<u32>(34 - clz(limit), 10);
}

export function numberKeys(
  keys: Address,
  present: Address,
  rows: u32,
  limit: u32,
  table: Address,
  distinct: Address,
): i32 {
  const bits = tableBits(limit);
  clearBitmap(table, (4 << bits) / BLOCK_BYTES);
  let count: u32 = 0;
  for (let row: u32 = 0; row < rows; row++) {
    if (!load<u8>(present + row)) continue;
    const key = load<i64>(keys + row * 8);
    const slot = inline.always(probe(table, bits, distinct, key));
    if (load<u32>(slot)) continue;
    if (count === limit) return -1;
    store<i64>(distinct + count * 8, key);
    store<u32>(slot, ++count);
  }
  return count;
}

export function rankKeys(
  keys: Address,
  present: Address,
  rows: u32,
  sorted: Address,
  count: u32,
  table: Address,
  codes: Address,
): void {
  const bits = tableBits(count);
  clearBitmap(table, (4 << bits) / BLOCK_BYTES);
  for (let rank: u32 = 0; rank < count; rank++) {
    store<u32>(inline.always(probe(table, bits, sorted, load<i64>(sorted + rank * 8))), rank + 1);
  }
  for (let row: u32 = 0; row < rows; row++) {
    const key = load<i64>(keys + row * 8);
    const code = load<u8>(present + row) ? load<u32>(inline.always(probe(table, bits, sorted, key))) - 1 : count;
    store<u32>(codes + row * 4, code);
  }
}

function counterOf(counters: Address, key: i64, least: i64, shift: u32): Address {
  return counters + (u32(u64(key - least) >> shift) & 0xff) * 4;
}

/** One stable pass of a radix sort. */
function scatter(source: Address, target: Address, count: u32, least: i64, shift: u32, counters: Address): void {
  clearBitmap(counters, 16);
  for (let i: u32 = 0; i < count; i++) {
    const counter = inline.always(counterOf(counters, load<i64>(source + i * 8), least, shift));
    store<u32>(counter, load<u32>(counter) + 8);
  }
  for (let counter = counters, next = target; counter < counters + 1024; counter += 4) {
    const bytes = load<u32>(counter);
    store<u32>(counter, next);
    next += bytes;
  }
  for (let i: u32 = 0; i < count; i++) {
    const key = load<i64>(source + i * 8);
    const counter = inline.always(counterOf(counters, key, least, shift));
    const at = load<u32>(counter);
    store<i64>(at, key);
    store<u32>(counter, at + 8);
  }
}

export function sortKeys(keys: Address, count: u32, column: Column, work: Address): void {
  const spare = work + 1024;
  for (let shift: u32 = 0; shift < 64 - u32(clz(column.max - column.min)); shift += 16) {
    scatter(keys, spare, count, column.min, shift, work);
    scatter(spare, keys, count, column.min, shift + 8, work);
  }
}
