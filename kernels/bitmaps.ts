import { Address, BLOCK_BYTES, BLOCK_ROWS } from './format';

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

/** A bit for each of up to 64 blocks, set if it has a row. Looping over these bits costs no mispredicted branches. */
export function occupiedBlocks(bitmap: Address, first: u32, blocks: u32): u64 {
  let occupied: u64 = 0;
  for (let block = min(blocks, first + 64); block > first; block--) {
    const at = bitmap + (block - 1) * BLOCK_BYTES;
    const any = inline.always(anyOf(v128.load(at), v128.load(at, 16), v128.load(at, 32), v128.load(at, 48)));
    occupied = (occupied << 1) | u64(any);
  }
  return occupied;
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
  let left = maskIf(false);
  for (let at = selection, end = at + blocks * BLOCK_BYTES; at < end; at += BLOCK_BYTES, other += BLOCK_BYTES) {
    const a = v128.and(v128.load(at), v128.xor(v128.load(other), flip));
    const b = v128.and(v128.load(at, 16), v128.xor(v128.load(other, 16), flip));
    const c = v128.and(v128.load(at, 32), v128.xor(v128.load(other, 32), flip));
    const d = v128.and(v128.load(at, 48), v128.xor(v128.load(other, 48), flip));
    inline.always(storeBlock(at, a, b, c, d));
    left = v128.or(left, v128.or(v128.or(a, b), v128.or(c, d)));
  }
  return v128.any_true(left);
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

export function listRows(bitmap: Address, blocks: u32, rows: Address): u32 {
  let out = rows;
  for (let first: u32 = 0; first < blocks; first += 64) {
    for (let occupied = occupiedBlocks(bitmap, first, blocks); occupied; occupied &= occupied - 1) {
      const block = first + u32(ctz(occupied));
      const at = bitmap + block * BLOCK_BYTES;
      if (inline.always(countBlock(at)) > SPARSE_BLOCK_ROWS) out = listBlock(at, block * BLOCK_ROWS, out);
      else out = listSparseBlock(at, block * BLOCK_ROWS, out);
    }
  }
  return u32(out - rows) >> 1;
}
