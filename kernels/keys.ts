// Between the keys and the codes of an integer column.
import { Address, Column, dictionaryOf } from './format';

export function keyOfCode(column: Column, code: u32): i64 {
  return column.dictionary ? load<i64>(dictionaryOf(column) + code * 8) : column.min + i64(code) * column.step;
}

export function keysOfCodes(column: Column, codes: Address, count: u32, out: Address): void {
  const keys = column.keys;
  const least = column.min;
  const step = column.step;
  const dictionary = column.dictionary ? dictionaryOf(column) : 0;
  for (const end = codes + count * 4; codes < end; codes += 4, out += 8) {
    const code = load<u32>(codes);
    if (code >= keys) store<i64>(out, 0);
    else store<i64>(out, dictionary ? load<i64>(dictionary + code * 8) : least + i64(code) * step);
  }
}

export function rankOfKey(column: Column, key: i64, inclusive: bool): u32 {
  if (column.keys === 0 || key < column.min) return 0;
  if (key > column.max) return column.keys;
  if (!inclusive) {
    if (key === column.min) return 0;
    key--;
  }
  if (!column.dictionary) return u32(column.step === 1 ? key - column.min : u64(key - column.min) / column.step) + 1;
  const dictionary = dictionaryOf(column);
  let last: u32 = 0;
  for (let span = column.keys; span > 1; span -= span >> 1) {
    const half = span >> 1;
    last += half & -u32(load<i64>(dictionary + (last + half) * 8) <= key);
  }
  return last + 1;
}

export function codesOfKeys(column: Column, keys: Address, count: u32, codes: Address): u32 {
  let found: u32 = 0;
  for (let i: u32 = 0; i < count; i++) {
    const key = load<i64>(keys + i * 8);
    const rank = inline.always(rankOfKey(column, key, true));
    if (rank > 0 && inline.always(keyOfCode(column, rank - 1)) === key) store<u32>(codes + 4 * found++, rank - 1);
  }
  return found;
}
