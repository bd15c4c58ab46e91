// Aggregates by cell within one row group. `cells` has each row's index into `table`, which the caller has cleared.
import { countVector, listBlocks, maskIf } from './bitmaps';
import { Address, plane } from './format';

function add(table: Address, cell: u32, amount: u32): void {
  const at = table + (cell << 2);
  store<u32>(at, load<u32>(at) + amount);
}

export function countCells(cells: Address, count: u32, table: Address): void {
  const end = cells + count * 4;
  for (; cells + 16 <= end; cells += 16) {
    inline.always(add(table, load<u32>(cells), 1));
    inline.always(add(table, load<u32>(cells, 4), 1));
    inline.always(add(table, load<u32>(cells, 8), 1));
    inline.always(add(table, load<u32>(cells, 12), 1));
  }
  for (; cells < end; cells += 4) inline.always(add(table, load<u32>(cells), 1));
}

export function countPatterns(
  selection: Address,
  planes: Address,
  bits: u32,
  blocks: u32,
  work: Address,
  table: Address,
): void {
  for (const end = listBlocks(selection, blocks, work); work < end; work += 2) {
    const offset = u32(load<u16>(work));
    const at = selection + offset;
    for (let cell: u32 = 0; cell >> bits === 0; cell++) {
      let a = v128.load(at);
      let b = v128.load(at, 16);
      let c = v128.load(at, 32);
      let d = v128.load(at, 48);
      for (let ones = cell; ones; ones &= ones - 1) {
        const line = plane(planes, ctz(ones)) + offset;
        a = v128.and(a, v128.load(line));
        b = v128.and(b, v128.load(line, 16));
        c = v128.and(c, v128.load(line, 32));
        d = v128.and(d, v128.load(line, 48));
      }
      const low = inline.always(countVector(a)) + inline.always(countVector(b));
      inline.always(add(table, cell, u32(low + inline.always(countVector(c)) + inline.always(countVector(d)))));
    }
  }
  // So far each cell counts the rows with at least its bits. Inclusion and exclusion leaves those with exactly these.
  for (let bit: u32 = 1; bit >> bits === 0; bit <<= 1) {
    for (let cell: u32 = 0; cell >> bits === 0; cell++) {
      if (!(cell & bit)) inline.always(add(table, cell, -load<u32>(table + (cell | bit) * 4)));
    }
  }
}

export function tallyCells(cells: Address, count: u32, codes: Address, limit: u32, table: Address): void {
  for (let i: u32 = 0; i < count * 4; i += 4) {
    inline.always(add(table, load<u32>(cells + i), u32(load<u32>(codes + i) < limit)));
  }
}

export function extremeCells(
  cells: Address,
  count: u32,
  codes: Address,
  limit: u32,
  greatest: bool,
  table: Address,
): void {
  for (let i: u32 = 0; i < count * 4; i += 4) {
    const code = load<u32>(codes + i);
    const score = (greatest ? code + 1 : limit - code) & -u32(code < limit);
    const at = table + load<u32>(cells + i) * 4;
    if (score > load<u32>(at)) store<u32>(at, score);
  }
}

export function sumCodeCells(cells: Address, count: u32, codes: Address, limit: u32, table: Address): void {
  for (const end = cells + count * 4; cells < end; cells += 4, codes += 4) {
    const code = load<u32>(codes);
    const at = table + load<u32>(cells) * 8;
    store<u64>(at, load<u64>(at) + (((u64(1) << 47) | code) & -u64(code < limit)));
  }
}

export function sumKeyCells(cells: Address, count: u32, keys: Address, table: Address): void {
  for (let i: u32 = 0; i < count; i++) {
    const at = table + load<u32>(cells + i * 4) * 16;
    // The low half is unsigned, so it is shifted into the signed range and back.
    const halves = f64x2.convert_low_i32x4_s(v128.xor(v128.load64_zero(keys + i * 8), i32x4(i32.MIN_VALUE, 0, 0, 0)));
    v128.store(at, f64x2.add(v128.load(at), f64x2.add(halves, f64x2(2147483648, 0))));
  }
}

export function listCells(table: Address, slots: u32, cells: Address): u32 {
  let count: u32 = 0;
  for (let cell: u32 = 0; cell < slots; cell += 4) {
    let used = i32x4.bitmask(i32x4.ne(v128.load(table + cell * 4), maskIf(false)));
    for (; used; used &= used - 1) store<u32>(cells + 4 * count++, cell + ctz(used));
  }
  return count;
}

export function splitCells(cells: Address, count: u32, shift: u32, bits: u32, codes: Address): void {
  const mask = (1 << bits) - 1;
  for (let i: u32 = 0; i < count * 4; i += 4) store<u32>(codes + i, (load<u32>(cells + i) >> shift) & mask);
}
