// From planes of bits to one 32-bit code a row.
import { clearBitmap, countBlock, fetch, listBlock, listBlocks, listSparseBlock, SPARSE_BLOCK_ROWS } from './bitmaps';
import { Address, BLOCK_BYTES, BLOCK_LIST_BYTES, BLOCK_ROWS, plane } from './format';

// After its list of blocks, the work area holds one block: four arrays with a byte of each row's code, a list of rows,
// and a line of zeros.
const ROWS: u32 = 4 * BLOCK_ROWS;
const ZEROS: u32 = ROWS + 2 * BLOCK_ROWS + BLOCK_BYTES;

function lowBytes(a: v128, b: v128): v128 {
  return v128.shuffle<u8>(a, b, 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
}

function highBytes(a: v128, b: v128): v128 {
  return v128.shuffle<u8>(a, b, 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31);
}

function lowPairs(a: v128, b: v128): v128 {
  return v128.shuffle<u16>(a, b, 0, 8, 1, 9, 2, 10, 3, 11);
}

function highPairs(a: v128, b: v128): v128 {
  return v128.shuffle<u16>(a, b, 4, 12, 5, 13, 6, 14, 7, 15);
}

/** Interleaves the bytes of four vectors, given as two interleaved pairs, into 32 bytes at `out`. */
function storeQuads(out: Address, a: v128, b: v128): void {
  v128.store(out, lowPairs(a, b));
  v128.store(out, highPairs(a, b), 16);
}

function storeOctets(out: Address, a: v128, b: v128): void {
  v128.store(out, v128.shuffle<u32>(a, b, 0, 4, 1, 5));
  v128.store(out, v128.shuffle<u32>(a, b, 2, 6, 3, 7), 16);
}

function storeRows(out: Address, ab: v128, cd: v128, ef: v128, gh: v128): void {
  inline.always(storeOctets(out, lowPairs(ab, cd), lowPairs(ef, gh)));
  inline.always(storeOctets(out + 32, highPairs(ab, cd), highPairs(ef, gh)));
}

function lineOf(planes: Address, bits: u32, bit: u32, offset: u32, work: Address): Address {
  return bit < bits ? plane(planes, bit) + offset : work + ZEROS;
}

/**
 * Turns a block of the eight planes from `bit` into a byte a row. The same byte of eight vectors is an 8 by 8 matrix
 * of bits, which three rounds of swaps transpose.
 */
function transpose(planes: Address, bits: u32, bit: u32, offset: u32, work: Address): void {
  const lineA = inline.always(lineOf(planes, bits, bit, offset, work));
  const lineB = inline.always(lineOf(planes, bits, bit + 1, offset, work));
  const lineC = inline.always(lineOf(planes, bits, bit + 2, offset, work));
  const lineD = inline.always(lineOf(planes, bits, bit + 3, offset, work));
  const lineE = inline.always(lineOf(planes, bits, bit + 4, offset, work));
  const lineF = inline.always(lineOf(planes, bits, bit + 5, offset, work));
  const lineG = inline.always(lineOf(planes, bits, bit + 6, offset, work));
  const lineH = inline.always(lineOf(planes, bits, bit + 7, offset, work));
  const nibbles = i8x16.splat(0x0f);
  const pairs = i8x16.splat(0x33);
  const singles = i8x16.splat(0x55);
  for (let i: u32 = 0; i < BLOCK_BYTES; i += 16) {
    let a = v128.load(lineA + i);
    let b = v128.load(lineB + i);
    let c = v128.load(lineC + i);
    let d = v128.load(lineD + i);
    let e = v128.load(lineE + i);
    let f = v128.load(lineF + i);
    let g = v128.load(lineG + i);
    let h = v128.load(lineH + i);
    let swap: v128;

    swap = v128.and(v128.xor(i16x8.shr_u(a, 4), e), nibbles);
    a = v128.xor(a, i16x8.shl(swap, 4));
    e = v128.xor(e, swap);
    swap = v128.and(v128.xor(i16x8.shr_u(b, 4), f), nibbles);
    b = v128.xor(b, i16x8.shl(swap, 4));
    f = v128.xor(f, swap);
    swap = v128.and(v128.xor(i16x8.shr_u(c, 4), g), nibbles);
    c = v128.xor(c, i16x8.shl(swap, 4));
    g = v128.xor(g, swap);
    swap = v128.and(v128.xor(i16x8.shr_u(d, 4), h), nibbles);
    d = v128.xor(d, i16x8.shl(swap, 4));
    h = v128.xor(h, swap);

    swap = v128.and(v128.xor(i16x8.shr_u(a, 2), c), pairs);
    a = v128.xor(a, i16x8.shl(swap, 2));
    c = v128.xor(c, swap);
    swap = v128.and(v128.xor(i16x8.shr_u(b, 2), d), pairs);
    b = v128.xor(b, i16x8.shl(swap, 2));
    d = v128.xor(d, swap);
    swap = v128.and(v128.xor(i16x8.shr_u(e, 2), g), pairs);
    e = v128.xor(e, i16x8.shl(swap, 2));
    g = v128.xor(g, swap);
    swap = v128.and(v128.xor(i16x8.shr_u(f, 2), h), pairs);
    f = v128.xor(f, i16x8.shl(swap, 2));
    h = v128.xor(h, swap);

    swap = v128.and(v128.xor(i16x8.shr_u(a, 1), b), singles);
    a = v128.xor(a, i16x8.shl(swap, 1));
    b = v128.xor(b, swap);
    swap = v128.and(v128.xor(i16x8.shr_u(c, 1), d), singles);
    c = v128.xor(c, i16x8.shl(swap, 1));
    d = v128.xor(d, swap);
    swap = v128.and(v128.xor(i16x8.shr_u(e, 1), f), singles);
    e = v128.xor(e, i16x8.shl(swap, 1));
    f = v128.xor(f, swap);
    swap = v128.and(v128.xor(i16x8.shr_u(g, 1), h), singles);
    g = v128.xor(g, i16x8.shl(swap, 1));
    h = v128.xor(h, swap);

    const out = work + bit * BLOCK_BYTES + i * 8;
    inline.always(storeRows(out, lowBytes(a, b), lowBytes(c, d), lowBytes(e, f), lowBytes(g, h)));
    inline.always(storeRows(out + 64, highBytes(a, b), highBytes(c, d), highBytes(e, f), highBytes(g, h)));
  }
}

/** Joins the work area's bytes into the codes of a whole block. */
function widen(work: Address, out: Address): void {
  for (const end = work + BLOCK_ROWS; work < end; work += 16, out += 64) {
    const a = v128.load(work);
    const b = v128.load(work, 512);
    const c = v128.load(work, 1024);
    const d = v128.load(work, 1536);
    inline.always(storeQuads(out, lowBytes(a, b), lowBytes(c, d)));
    inline.always(storeQuads(out + 32, highBytes(a, b), highBytes(c, d)));
  }
}

/** Joins the work area's bytes into the codes of its listed rows. */
function pick(work: Address, count: u32, bits: u32, out: Address): void {
  for (let i: u32 = 0; i < count; i++) {
    const at = work + load<u16>(work + i * 2, ROWS);
    let code = u32(load<u8>(at));
    if (bits > 8) code |= u32(load<u8>(at, 512)) << 8;
    if (bits > 16) code |= (u32(load<u8>(at, 1024)) << 16) | (u32(load<u8>(at, 1536)) << 24);
    store<u32>(out + i * 4, code);
  }
}

/** Reads the codes of the work area's listed rows bit by bit. */
function gather(planes: Address, bits: u32, offset: u32, work: Address, count: u32, out: Address): void {
  for (let i: u32 = 0; i < count; i++) {
    const row = u32(load<u16>(work + i * 2, ROWS));
    let code: u32 = 0;
    for (let bit: u32 = 0; bit < bits; bit++) {
      code |= ((load<u32>(plane(planes, bit) + offset + (row >> 5) * 4) >> row) & 1) << bit;
    }
    store<u32>(out + i * 4, code);
  }
}

/** Returns the number of codes written. The work area lists their rows, unless that is all of the block. */
function decodeBlock(selected: Address, planes: Address, bits: u32, offset: u32, work: Address, out: Address): u32 {
  const count = inline.always(countBlock(selected));
  if (count <= SPARSE_BLOCK_ROWS) {
    listSparseBlock(selected, 0, work + ROWS);
    gather(planes, bits, offset, work, count, out);
    return count;
  }
  for (let bit: u32 = 0; bit < bits; bit += 8) transpose(planes, bits, bit, offset, work);
  if (count === BLOCK_ROWS) {
    widen(work, out);
  } else {
    listBlock(selected, 0, work + ROWS);
    pick(work, count, bits, out);
  }
  return count;
}

export function decodeCodes(
  selection: Address,
  planes: Address,
  bits: u32,
  blocks: u32,
  list: Address,
  codes: Address,
): u32 {
  const work = list + BLOCK_LIST_BYTES;
  clearBitmap(work, ROWS / BLOCK_BYTES);
  clearBitmap(work + ZEROS, 1);
  const end = listBlocks(selection, blocks, list);
  for (let bit: u32 = 0; bit < bits; bit++) fetch(list, end, plane(planes, bit), blocks * BLOCK_BYTES, 1);
  let count: u32 = 0;
  for (; list < end; list += 2) {
    const offset = u32(load<u16>(list));
    count += decodeBlock(selection + offset, planes, bits, offset, work, codes + count * 4);
  }
  return count;
}

/** A sieve has a bit for each value of a code's low bits. Wider codes that pass it are then searched for. */
const SIEVE_BITS: u32 = 20;

function isListed(members: Address, count: u32, code: u32): bool {
  let last: u32 = 0;
  for (let span = count; span > 1; span -= span >> 1) {
    const half = span >> 1;
    last += half & -u32(load<u32>(members + (last + half) * 4) <= code);
  }
  return load<u32>(members + last * 4) === code;
}

export function narrowMembers(
  selection: Address,
  blocks: u32,
  codes: Address,
  bits: u32,
  members: Address,
  count: u32,
  sieve: Address,
  invert: bool,
): bool {
  const mask = (1 << min(bits, SIEVE_BITS)) - 1;
  clearBitmap(sieve, mask / BLOCK_ROWS + 1);
  for (let i: u32 = 0; i < count; i++) {
    const member = load<u32>(members + i * 4) & mask;
    store<u32>(sieve + (member >> 5) * 4, load<u32>(sieve + (member >> 5) * 4) | (1 << member));
  }
  let left: u64 = 0;
  for (let at = selection, end = at + blocks * BLOCK_BYTES; at < end; at += 8) {
    const word = load<u64>(at);
    let found: u64 = 0;
    for (let rest = word; rest; rest &= rest - 1, codes += 4) {
      const code = load<u32>(codes);
      let hit = (load<u32>(sieve + ((code & mask) >> 5) * 4) >> code) & 1;
      if (bits > SIEVE_BITS && hit) hit = u32(isListed(members, count, code));
      found |= rest & -rest & -u64(hit);
    }
    if (invert) found ^= word;
    store<u64>(at, found);
    left |= found;
  }
  return left !== 0;
}
