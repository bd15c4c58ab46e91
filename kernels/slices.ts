// Kernels over bit slices. They go through the slices a few at a time, and read each only in the blocks that still have
// undecided rows: those halve with every bit, so most of a wide column is never fetched.
import {
  anyOf,
  copyBitmap,
  countBitmap,
  countBlock,
  fetch,
  hasRows,
  listBlocks,
  maskIf,
  narrowBitmap,
  storeBlock,
} from './bitmaps';
import { Address, BITMAP_BYTES, BLOCK_BYTES, BLOCK_LIST_BYTES } from './format';

// The work area has a list of blocks, the masks of one pass, and two bitmaps.
const MASKS: u32 = BLOCK_LIST_BYTES;
const TIED: u32 = MASKS + 512;
const PASSING: u32 = TIED + BITMAP_BYTES;

/** The slices of every pass but the first. */
const LATER_BITS: u32 = 3;
/** An equality on so few slices gains nothing from a second pass. */
const ONE_PASS_BITS: u32 = 7;

/** About as many slices as it takes for most blocks to have no row left that agrees with a given code. */
function firstBits(selection: Address, list: Address): u32 {
  return 33 - clz(countBlock(selection + load<u16>(list)) | 2);
}

/** Writes a vector for each bit of `code`: all ones for a 1. Returns their end. */
function spread(code: u32, bits: u32, masks: Address): Address {
  for (; bits > 0; bits--, code >>= 1, masks += 16) v128.store(masks, maskIf((code & 1) !== 0));
  return masks;
}

/** Keeps the rows whose `bits` slices spell the low bits of `code`, or the others. Returns the list's new end. */
function matchBits(
  rows: Address,
  work: Address,
  end: Address,
  slices: Address,
  size: u32,
  bits: u32,
  code: u32,
  invert: bool,
): Address {
  fetch(work, end, slices, size, bits);
  const masksEnd = spread(code, bits, work + MASKS);
  const flip = maskIf(invert);
  let kept = work;
  for (let list = work; list < end; list += 2) {
    const offset = u32(load<u16>(list));
    // The rows that differ so far.
    let a = maskIf(false);
    let b = a;
    let c = a;
    let d = a;
    let line = slices + offset;
    let masks = work + MASKS;
    do {
      const mask = v128.load(masks);
      a = v128.or(a, v128.xor(v128.load(line), mask));
      b = v128.or(b, v128.xor(v128.load(line, 16), mask));
      c = v128.or(c, v128.xor(v128.load(line, 32), mask));
      d = v128.or(d, v128.xor(v128.load(line, 48), mask));
      line += size;
      masks += 16;
    } while (masks < masksEnd);
    const at = rows + offset;
    a = v128.andnot(v128.load(at), v128.xor(a, flip));
    b = v128.andnot(v128.load(at, 16), v128.xor(b, flip));
    c = v128.andnot(v128.load(at, 32), v128.xor(c, flip));
    d = v128.andnot(v128.load(at, 48), v128.xor(d, flip));
    inline.always(storeBlock(at, a, b, c, d));
    store<u16>(kept, offset);
    kept += u32(inline.always(anyOf(a, b, c, d))) << 1;
  }
  return kept;
}

/**
 * Compares `bits` slices with the low bits of `bound` for the rows of `undecided`. Those found `below` it or not, as
 * asked, leave `rows`, and the equal ones go to the work area unless this pass is the `last`, where they count as not
 * below. It runs from the lowest bit up: where the bound has a 1 a code needs one too, and where it has a 0, a 1 in
 * the code outweighs all lower bits. Returns the new end of the list.
 */
function compareBits(
  rows: Address,
  undecided: Address,
  work: Address,
  end: Address,
  slices: Address,
  size: u32,
  bits: u32,
  bound: u32,
  dropBelow: bool,
  last: bool,
): Address {
  fetch(work, end, slices, size, bits);
  const pattern = (bound & ((1 << bits) - 1)) | (1 << bits);
  const flip = maskIf(dropBelow);
  let kept = work;
  for (let list = work; list < end; list += 2) {
    const offset = u32(load<u16>(list));
    // At least the bound so far, and equal to it.
    let a = maskIf(true);
    let b = a;
    let c = a;
    let d = a;
    let e = last ? maskIf(false) : a;
    let f = e;
    let g = e;
    let h = e;
    let line = slices + offset;
    let rest = pattern;
    do {
      const w = v128.load(line);
      const x = v128.load(line, 16);
      const y = v128.load(line, 32);
      const z = v128.load(line, 48);
      if (rest & 1) {
        a = v128.and(a, w);
        b = v128.and(b, x);
        c = v128.and(c, y);
        d = v128.and(d, z);
        e = v128.and(e, w);
        f = v128.and(f, x);
        g = v128.and(g, y);
        h = v128.and(h, z);
      } else {
        a = v128.or(a, w);
        b = v128.or(b, x);
        c = v128.or(c, y);
        d = v128.or(d, z);
        e = v128.andnot(e, w);
        f = v128.andnot(f, x);
        g = v128.andnot(g, y);
        h = v128.andnot(h, z);
      }
      line += size;
      rest >>= 1;
    } while (rest !== 1);
    const at = rows + offset;
    const open = undecided + offset;
    e = inline.always(settle(at, open, v128.andnot(v128.xor(a, flip), e), e));
    f = inline.always(settle(at + 16, open + 16, v128.andnot(v128.xor(b, flip), f), f));
    g = inline.always(settle(at + 32, open + 32, v128.andnot(v128.xor(c, flip), g), g));
    h = inline.always(settle(at + 48, open + 48, v128.andnot(v128.xor(d, flip), h), h));
    inline.always(storeBlock(work + TIED + offset, e, f, g, h));
    store<u16>(kept, offset);
    kept += u32(inline.always(anyOf(e, f, g, h))) << 1;
  }
  return kept;
}

/** Drops the undecided rows that fail, and returns those that tie. */
function settle(rows: Address, undecided: Address, fails: v128, ties: v128): v128 {
  const open = v128.load(undecided);
  v128.store(rows, v128.andnot(v128.load(rows), v128.and(open, fails)));
  return v128.and(open, ties);
}

function keepEqual(rows: Address, slices: Address, bits: u32, blocks: u32, code: u32, work: Address): void {
  const size = blocks * BLOCK_BYTES;
  let end = listBlocks(rows, blocks, work);
  for (let bit: u32 = 0, width = firstBits(rows, work); bit < bits && end > work; bit += width, width = LATER_BITS) {
    end = matchBits(rows, work, end, slices + bit * size, size, min(width, bits - bit), code >> bit, false);
  }
}

/** Drops the codes below a positive `bound`, or else the others. */
function cut(rows: Address, slices: Address, bits: u32, blocks: u32, bound: u32, dropBelow: bool, work: Address): void {
  const size = blocks * BLOCK_BYTES;
  const lowest = ctz(bound);
  let end = listBlocks(rows, blocks, work);
  let undecided = rows;
  for (let width = firstBits(rows, work); bits > lowest && end > work; width = LATER_BITS) {
    width = min(width, bits - lowest);
    bits -= width;
    const slice = slices + bits * size;
    end = compareBits(rows, undecided, work, end, slice, size, width, bound >> bits, dropBelow, bits === lowest);
    undecided = work + TIED;
  }
}

export function narrowRange(
  selection: Address,
  slices: Address,
  bits: u32,
  blocks: u32,
  from: u32,
  to: u32,
  invert: bool,
  work: Address,
): bool {
  const hasStart = from > 0;
  const hasEnd = to >> bits === 0;
  if (hasStart !== hasEnd && to - from > 1) {
    cut(selection, slices, bits, blocks, hasStart ? from : to, hasStart !== invert, work);
    return hasRows(selection, blocks);
  }
  if (to - from === 1 && bits > 0 && bits <= ONE_PASS_BITS) {
    const end = listBlocks(selection, blocks, work);
    return matchBits(selection, work, end, slices, blocks * BLOCK_BYTES, bits, from, invert) > work;
  }
  const passing = invert ? work + PASSING : selection;
  if (invert) copyBitmap(passing, selection, blocks);
  if (to - from === 1) {
    keepEqual(passing, slices, bits, blocks, from, work);
  } else if (hasStart) {
    // The bound that drops more goes first.
    const startFirst = from > (1 << bits) - to;
    cut(passing, slices, bits, blocks, startFirst ? from : to, startFirst, work);
    cut(passing, slices, bits, blocks, startFirst ? to : from, !startFirst, work);
  }
  return invert ? narrowBitmap(selection, passing, blocks, true) : hasRows(selection, blocks);
}

function countCommon(one: Address, other: Address): u64 {
  return popcnt(load<u64>(one) & load<u64>(other)) + popcnt(load<u64>(one, 8) & load<u64>(other, 8));
}

/** The rows of the listed blocks that have a 1 in `slice`. */
function countOnes(rows: Address, list: Address, end: Address, slice: Address): u32 {
  let count: u64 = 0;
  for (; list < end; list += 2) {
    const one = rows + load<u16>(list);
    const other = slice + load<u16>(list);
    count += inline.always(countCommon(one, other)) + inline.always(countCommon(one + 16, other + 16));
    count += inline.always(countCommon(one + 32, other + 32)) + inline.always(countCommon(one + 48, other + 48));
  }
  return u32(count);
}

export function sumSlices(selection: Address, slices: Address, bits: u32, blocks: u32, work: Address): f64 {
  const end = listBlocks(selection, blocks, work);
  fetch(work, end, slices, blocks * BLOCK_BYTES, bits);
  let sum: u64 = 0;
  for (let bit: u32 = 0; bit < bits; bit++) {
    sum += u64(countOnes(selection, work, end, slices + bit * blocks * BLOCK_BYTES)) << bit;
  }
  return f64(sum);
}

/** Settles the code from its highest bit down, keeping the rows that agree with it so far. */
export function nthCode(selection: Address, slices: Address, bits: u32, blocks: u32, n: u32, work: Address): u32 {
  const tied = work + TIED;
  copyBitmap(tied, selection, blocks);
  let count = countBitmap(tied, blocks);
  let end = listBlocks(tied, blocks, work);
  let code: u32 = 0;
  while (bits-- > 0) {
    const slice = slices + bits * blocks * BLOCK_BYTES;
    const zeros = count - countOnes(tied, work, end, slice);
    const isOne = n >= zeros;
    if (zeros > 0 && zeros < count) end = matchBits(tied, work, end, slice, blocks * BLOCK_BYTES, 1, u32(isOne), false);
    code |= u32(isOne) << bits;
    count = isOne ? count - zeros : zeros;
    if (isOne) n -= zeros;
  }
  return code;
}

function byteOfCodes(codes: Address, shift: u32): v128 {
  return v128.and(i32x4.shr_u(v128.load(codes), shift), i32x4.splat(0xff));
}

export function packSlices(codes: Address, bits: u32, blocks: u32, slices: Address): void {
  const size = blocks * BLOCK_BYTES;
  for (let low: u32 = 0; low < bits; low += 8) {
    const width = min<u32>(bits - low, 8);
    for (let offset: u32 = 0; offset < size; offset += 2) {
      const at = codes + offset * 32;
      let bytes = i8x16.narrow_i16x8_u(
        i16x8.narrow_i32x4_u(byteOfCodes(at, low), byteOfCodes(at + 16, low)),
        i16x8.narrow_i32x4_u(byteOfCodes(at + 32, low), byteOfCodes(at + 48, low)),
      );
      bytes = i16x8.shl(bytes, 8 - width);
      for (let bit = low + width; bit > low; bytes = i16x8.shl(bytes, 1)) {
        store<u16>(slices + --bit * size + offset, i8x16.bitmask(bytes));
      }
    }
  }
}
