import { Address, BLOCK_BYTES, BLOCK_LIST_BYTES, BLOCK_ROWS } from './format';

export function maskIf(condition: bool): v128 {
  return i32x4.splat(-i32(condition));
}

export function anyOf(a: v128, b: v128, c: v128, d: v128): bool {
  return v128.any_true(v128.or(v128.or(a, b), v128.or(c, d)));
}

export function storeBlock(block: Address, a: v128, b: v128, c: v128, d: v128): void {
  v128.store(block, a, 0);
  v128.store(block, b, 16);
  v128.store(block, c, 32);
  v128.store(block, d, 48);
}

export function countVector(vector: v128): u64 {
  return popcnt<u64>(i64x2.extract_lane(vector, 0)) + popcnt<u64>(i64x2.extract_lane(vector, 1));
}

export function countBlock(at: Address): u32 {
  const low = popcnt(load<u64>(at)) + popcnt(load<u64>(at, 8)) + popcnt(load<u64>(at, 16)) + popcnt(load<u64>(at, 24));
  const middle = popcnt(load<u64>(at, 32)) + popcnt(load<u64>(at, 40));
  return u32(low + middle + popcnt(load<u64>(at, 48)) + popcnt(load<u64>(at, 56)));
}

function hasRow(at: Address): bool {
  return inline.always(anyOf(v128.load(at), v128.load(at, 16), v128.load(at, 32), v128.load(at, 48)));
}

export function hasRows(bitmap: Address, blocks: u32): bool {
  for (const end = bitmap + blocks * BLOCK_BYTES; bitmap < end; bitmap += BLOCK_BYTES) {
    if (inline.always(hasRow(bitmap))) return true;
  }
  return false;
}

/**
 * Lists the 16-bit byte offsets of the blocks that have rows, and returns the list's end. Going through such a list
 * mispredicts no branches. Three more valid offsets follow it, also after it has been shortened.
 */
export function listBlocks(bitmap: Address, blocks: u32, list: Address): Address {
  for (let offset: u32 = 0; offset < blocks * BLOCK_BYTES; offset += BLOCK_BYTES) {
    store<u16>(list, offset);
    list += u32(inline.always(hasRow(bitmap + offset))) << 1;
  }
  store<u64>(list, 0);
  return list;
}

/**
 * Reads a word of each listed block of some slices, for want of a prefetch instruction. A loop this short has many
 * times more cache misses under way than the one that follows it. The result is stored so that the loads stay.
 */
export function fetch(list: Address, end: Address, slice: Address, size: u32, bits: u32): void {
  // The processor prefetches by itself where at least four blocks in five are read.
  if (((end - list) >> 1) * BLOCK_BYTES * 5 >= size * 4) return;
  let sink: u32 = 0;
  for (; bits > 0; bits--, slice += size) {
    for (let entry = list; entry < end; entry += 8) {
      sink |= load<u32>(slice + load<u16>(entry)) | load<u32>(slice + load<u16>(entry, 2));
      sink |= load<u32>(slice + load<u16>(entry, 4)) | load<u32>(slice + load<u16>(entry, 6));
    }
  }
  store<u32>(list + BLOCK_LIST_BYTES - 4, sink);
}

export function clearBitmap(bitmap: Address, blocks: u32): void {
  const zero = maskIf(false);
  for (const end = bitmap + blocks * BLOCK_BYTES; bitmap < end; bitmap += BLOCK_BYTES) {
    inline.always(storeBlock(bitmap, zero, zero, zero, zero));
  }
}

export function fillBitmap(bitmap: Address, rows: u32): void {
  const ones = maskIf(true);
  for (; rows >= BLOCK_ROWS; rows -= BLOCK_ROWS, bitmap += BLOCK_BYTES) {
    inline.always(storeBlock(bitmap, ones, ones, ones, ones));
  }
  if (rows === 0) return;
  clearBitmap(bitmap, 1);
  for (; rows >= 64; rows -= 64, bitmap += 8) store<i64>(bitmap, -1);
  store<u64>(bitmap, (u64(1) << rows) - 1);
}

export function copyBitmap(target: Address, source: Address, blocks: u32): void {
  for (const end = target + blocks * BLOCK_BYTES; target < end; target += BLOCK_BYTES, source += BLOCK_BYTES) {
    inline.always(
      storeBlock(target, v128.load(source), v128.load(source, 16), v128.load(source, 32), v128.load(source, 48)),
    );
  }
}

export function narrowBitmap(selection: Address, other: Address, blocks: u32, invert: bool): bool {
  const flip = maskIf(invert);
  for (let at = selection, end = at + blocks * BLOCK_BYTES; at < end; at += BLOCK_BYTES, other += BLOCK_BYTES) {
    const a = v128.and(v128.load(at), v128.xor(v128.load(other), flip));
    const b = v128.and(v128.load(at, 16), v128.xor(v128.load(other, 16), flip));
    const c = v128.and(v128.load(at, 32), v128.xor(v128.load(other, 32), flip));
    const d = v128.and(v128.load(at, 48), v128.xor(v128.load(other, 48), flip));
    inline.always(storeBlock(at, a, b, c, d));
  }
  return hasRows(selection, blocks);
}

export function countBitmap(bitmap: Address, blocks: u32): u32 {
  let count: u32 = 0;
  for (const end = bitmap + blocks * BLOCK_BYTES; bitmap < end; bitmap += BLOCK_BYTES) {
    count += inline.always(countBlock(bitmap));
  }
  return count;
}

/** Writes the next four rows of `word` whether it has them or not, and returns the rest of it. */
function listFour(word: u64, base: u32, out: Address): u64 {
  store<u16>(out, base + u32(ctz(word)), 0);
  word &= word - 1;
  store<u16>(out, base + u32(ctz(word)), 2);
  word &= word - 1;
  store<u16>(out, base + u32(ctz(word)), 4);
  word &= word - 1;
  store<u16>(out, base + u32(ctz(word)), 6);
  return word & (word - 1);
}

/** Lists a block's rows, counting from `base`, and returns the end of the list. It scribbles 16 bytes past that. */
export function listBlock(block: Address, base: u32, out: Address): Address {
  for (const end = block + BLOCK_BYTES; block < end; block += 8, base += 64) {
    let word = load<u64>(block);
    let at = out;
    out += u32(popcnt(word)) << 1;
    do {
      word = inline.always(listFour(word, base, at));
      word = inline.always(listFour(word, base, at + 8));
      at += 16;
    } while (word);
  }
  return out;
}

/** As `listBlock`, and quicker when most words are 0. */
export function listSparseBlock(block: Address, base: u32, out: Address): Address {
  const zero = maskIf(false);
  const empty =
    i64x2.bitmask(i64x2.eq(v128.load(block), zero)) |
    (i64x2.bitmask(i64x2.eq(v128.load(block, 16), zero)) << 2) |
    (i64x2.bitmask(i64x2.eq(v128.load(block, 32), zero)) << 4) |
    (i64x2.bitmask(i64x2.eq(v128.load(block, 48), zero)) << 6);
  for (let words = empty ^ 0xff; words; words &= words - 1) {
    const index = ctz(words);
    let word = load<u64>(block + (index << 3));
    do {
      store<u16>(out, base + (index << 6) + u32(ctz(word)));
      out += 2;
      word &= word - 1;
    } while (word);
  }
  return out;
}

export const SPARSE_BLOCK_ROWS: u32 = 6;

export function listRows(bitmap: Address, blocks: u32, work: Address, rows: Address): u32 {
  let out = rows;
  for (const end = listBlocks(bitmap, blocks, work); work < end; work += 2) {
    const offset = u32(load<u16>(work));
    if (inline.always(countBlock(bitmap + offset)) > SPARSE_BLOCK_ROWS)
      out = listBlock(bitmap + offset, offset * 8, out);
    else out = listSparseBlock(bitmap + offset, offset * 8, out);
  }
  return (out - rows) >> 1;
}
