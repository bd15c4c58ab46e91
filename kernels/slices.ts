// Kernels over bit slices. A block is four vectors wide, and is held in registers while its slices stream past.
import { anyOf, copyBitmap, countBitmap, countBlock, maskIf, occupiedBlocks, storeBlock } from './bitmaps';
import { Address, BLOCK_BYTES, BLOCK_ROWS } from './format';

/** After this many bits, a block has rarely a row left that equals a given code. */
const DECISIVE_BITS: u32 = 12;

export function narrowEqual(
  selection: Address,
  slices: Address,
  bits: u32,
  blocks: u32,
  code: u32,
  invert: bool,
): bool {
  let left = maskIf(false);
  for (let first: u32 = 0; first < blocks; first += 64) {
    for (let occupied = occupiedBlocks(selection, first, blocks); occupied; occupied &= occupied - 1) {
      const block = first + u32(ctz(occupied));
      const at = selection + block * BLOCK_BYTES;
      let slice = slices + block * bits * BLOCK_BYTES;
      let a = v128.load(at);
      let b = v128.load(at, 16);
      let c = v128.load(at, 32);
      let d = v128.load(at, 48);
      let bit: u32 = 0;
      let stop = min(bits, DECISIVE_BITS);
      do {
        for (; bit < stop; bit++, slice += BLOCK_BYTES) {
          const flip = i32x4.splat(((code >> bit) & 1) - 1);
          a = v128.and(a, v128.xor(v128.load(slice), flip));
          b = v128.and(b, v128.xor(v128.load(slice, 16), flip));
          c = v128.and(c, v128.xor(v128.load(slice, 32), flip));
          d = v128.and(d, v128.xor(v128.load(slice, 48), flip));
        }
        stop = bits;
      } while (bit < bits && inline.always(anyOf(a, b, c, d)));
      if (invert) {
        a = v128.xor(a, v128.load(at));
        b = v128.xor(b, v128.load(at, 16));
        c = v128.xor(c, v128.load(at, 32));
        d = v128.xor(d, v128.load(at, 48));
      }
      inline.always(storeBlock(at, a, b, c, d));
      left = v128.or(left, v128.or(v128.or(a, b), v128.or(c, d)));
    }
  }
  return v128.any_true(left);
}

/**
 * Keeps the codes in `[from, to)`, as `code >= from` and not `code >= to`. A comparison runs from the lowest bit up:
 * where the bound has a 1 the code needs one too, and where it has a 0, a 1 in the code settles all lower bits.
 */
export function narrowRange(
  selection: Address,
  slices: Address,
  bits: u32,
  blocks: u32,
  from: u32,
  to: u32,
  invert: bool,
): bool {
  const flip = maskIf(invert);
  const hasEnd = to >> bits === 0;
  let left = maskIf(false);
  for (let first: u32 = 0; first < blocks; first += 64) {
    for (let occupied = occupiedBlocks(selection, first, blocks); occupied; occupied &= occupied - 1) {
      const block = first + u32(ctz(occupied));
      const lines = slices + block * bits * BLOCK_BYTES;
      let a = maskIf(true);
      let b = a;
      let c = a;
      let d = a;
      for (let bit = ctz(from); bit < bits; bit++) {
        const slice = lines + bit * BLOCK_BYTES;
        if ((from >> bit) & 1) {
          a = v128.and(a, v128.load(slice));
          b = v128.and(b, v128.load(slice, 16));
          c = v128.and(c, v128.load(slice, 32));
          d = v128.and(d, v128.load(slice, 48));
        } else {
          a = v128.or(a, v128.load(slice));
          b = v128.or(b, v128.load(slice, 16));
          c = v128.or(c, v128.load(slice, 32));
          d = v128.or(d, v128.load(slice, 48));
        }
      }
      if (hasEnd) {
        let e = maskIf(true);
        let f = e;
        let g = e;
        let h = e;
        for (let bit = ctz(to); bit < bits; bit++) {
          const slice = lines + bit * BLOCK_BYTES;
          if ((to >> bit) & 1) {
            e = v128.and(e, v128.load(slice));
            f = v128.and(f, v128.load(slice, 16));
            g = v128.and(g, v128.load(slice, 32));
            h = v128.and(h, v128.load(slice, 48));
          } else {
            e = v128.or(e, v128.load(slice));
            f = v128.or(f, v128.load(slice, 16));
            g = v128.or(g, v128.load(slice, 32));
            h = v128.or(h, v128.load(slice, 48));
          }
        }
        a = v128.andnot(a, e);
        b = v128.andnot(b, f);
        c = v128.andnot(c, g);
        d = v128.andnot(d, h);
      }
      const at = selection + block * BLOCK_BYTES;
      a = v128.and(v128.xor(a, flip), v128.load(at));
      b = v128.and(v128.xor(b, flip), v128.load(at, 16));
      c = v128.and(v128.xor(c, flip), v128.load(at, 32));
      d = v128.and(v128.xor(d, flip), v128.load(at, 48));
      inline.always(storeBlock(at, a, b, c, d));
      left = v128.or(left, v128.or(v128.or(a, b), v128.or(c, d)));
    }
  }
  return v128.any_true(left);
}

function countCommon(one: Address, other: Address): u64 {
  return popcnt(load<u64>(one) & load<u64>(other)) + popcnt(load<u64>(one, 8) & load<u64>(other, 8));
}

function countCommonBlock(one: Address, other: Address): u64 {
  const low = inline.always(countCommon(one, other)) + inline.always(countCommon(one + 16, other + 16));
  return low + inline.always(countCommon(one + 32, other + 32)) + inline.always(countCommon(one + 48, other + 48));
}

export function sumSlices(selection: Address, slices: Address, bits: u32, blocks: u32): f64 {
  let sum: u64 = 0;
  for (let first: u32 = 0; first < blocks; first += 64) {
    for (let occupied = occupiedBlocks(selection, first, blocks); occupied; occupied &= occupied - 1) {
      const block = first + u32(ctz(occupied));
      const at = selection + block * BLOCK_BYTES;
      for (let bit: u32 = 0; bit < bits; bit++) {
        sum += inline.always(countCommonBlock(at, slices + (block * bits + bit) * BLOCK_BYTES)) << bit;
      }
    }
  }
  return f64(sum);
}

/** Settles the code from its highest bit down, keeping in `tied` the rows that agree with it so far. */
export function nthCode(selection: Address, slices: Address, bits: u32, blocks: u32, n: u32, tied: Address): u32 {
  copyBitmap(tied, selection, blocks);
  let count = countBitmap(tied, blocks);
  let low = occupiedBlocks(tied, 0, blocks);
  let high = occupiedBlocks(tied, 64, blocks);
  let code: u32 = 0;
  const stride = bits * BLOCK_BYTES;
  for (let bit = i32(bits) - 1; bit >= 0; bit--) {
    const slice = slices + bit * BLOCK_BYTES;
    const ones = countInBlocks(tied, slice, stride, 0, low) + countInBlocks(tied, slice, stride, 64, high);
    const zeros = count - ones;
    const isOne = n >= zeros;
    if (isOne) {
      code |= 1 << bit;
      n -= zeros;
    }
    count = isOne ? ones : zeros;
    if (ones === 0 || zeros === 0) continue;
    low = narrowBlocks(tied, slice, stride, 0, low, !isOne);
    high = narrowBlocks(tied, slice, stride, 64, high, !isOne);
  }
  return code;
}

function countInBlocks(bitmap: Address, slice: Address, stride: u32, first: u32, occupied: u64): u32 {
  let count: u64 = 0;
  for (; occupied; occupied &= occupied - 1) {
    const block = first + u32(ctz(occupied));
    count += inline.always(countCommonBlock(bitmap + block * BLOCK_BYTES, slice + block * stride));
  }
  return u32(count);
}

/** Returns the blocks that are still occupied. */
function narrowBlocks(bitmap: Address, slice: Address, stride: u32, first: u32, occupied: u64, invert: bool): u64 {
  const flip = maskIf(invert);
  let left: u64 = 0;
  for (; occupied; occupied &= occupied - 1) {
    const block = first + u32(ctz(occupied));
    const at = bitmap + block * BLOCK_BYTES;
    const line = slice + block * stride;
    for (let i: u32 = 0; i < BLOCK_BYTES; i += 16) {
      v128.store(at + i, v128.and(v128.load(at + i), v128.xor(v128.load(line + i), flip)));
    }
    left |= u64(inline.always(countBlock(at)) > 0) << ctz(occupied);
  }
  return left;
}

function byteOfCodes(codes: Address, shift: u32): v128 {
  return v128.and(i32x4.shr_u(v128.load(codes), shift), i32x4.splat(0xff));
}

export function packSlices(codes: Address, bits: u32, blocks: u32, slices: Address): void {
  for (let row: u32 = 0; row < blocks * BLOCK_ROWS; row += 16, codes += 64) {
    const out = slices + (row / BLOCK_ROWS) * bits * BLOCK_BYTES + (row % BLOCK_ROWS) / 8;
    for (let low: u32 = 0; low < bits; low += 8) {
      const bytes = i8x16.narrow_i16x8_u(
        i16x8.narrow_i32x4_u(byteOfCodes(codes, low), byteOfCodes(codes + 16, low)),
        i16x8.narrow_i32x4_u(byteOfCodes(codes + 32, low), byteOfCodes(codes + 48, low)),
      );
      for (let bit = low, end = min(bits, low + 8); bit < end; bit++) {
        store<u16>(out + bit * BLOCK_BYTES, i8x16.bitmask(i16x8.shl(bytes, 7 - (bit - low))));
      }
    }
  }
}
