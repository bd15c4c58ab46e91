import { clearBitmap } from './bitmaps';
import { Address, BLOCK_BYTES, Container, LIST, VECTOR } from './format';

function setBits(bitmap: Address, word: u32, bits: u64): void {
  store<u64>(bitmap + word * 8, load<u64>(bitmap + word * 8) | bits);
}

function addContainer(bitmap: Address, blocks: u32, directory: Address, code: u32): void {
  const container = changetype<Container>(directory + code * u32(offsetof<Container>()));
  let at = directory + container.offset;
  if (container.form === VECTOR) {
    for (const end = at + blocks * BLOCK_BYTES; at < end; at += BLOCK_BYTES, bitmap += BLOCK_BYTES) {
      v128.store(bitmap, v128.or(v128.load(bitmap), v128.load(at)));
      v128.store(bitmap, v128.or(v128.load(bitmap, 16), v128.load(at, 16)), 16);
      v128.store(bitmap, v128.or(v128.load(bitmap, 32), v128.load(at, 32)), 32);
      v128.store(bitmap, v128.or(v128.load(bitmap, 48), v128.load(at, 48)), 48);
    }
  } else if (container.form === LIST) {
    for (const end = at + container.rows * 2; at < end; at += 2) {
      const row = u32(load<u16>(at));
      inline.always(setBits(bitmap, row >> 6, u64(1) << row));
    }
  } else {
    for (const end = at + container.form * 4; at < end; at += 4) {
      const first = u32(load<u16>(at));
      const last = u32(load<u16>(at, 2));
      let bits = ~u64(0) << first;
      for (let word = first >> 6; word < last >> 6; word++, bits = ~u64(0)) {
        inline.always(setBits(bitmap, word, bits));
      }
      inline.always(setBits(bitmap, last >> 6, bits & (~u64(0) >> (63 - (last & 63)))));
    }
  }
}

export function uniteContainers(bitmap: Address, blocks: u32, directory: Address, from: u32, to: u32): void {
  for (let code = from; code < to; code++) addContainer(bitmap, blocks, directory, code);
}

export function sliceContainers(slices: Address, bits: u32, blocks: u32, directory: Address, codes: u32): void {
  clearBitmap(slices, blocks * bits);
  for (let code: u32 = 1; code < codes; code++) {
    for (let ones = code; ones; ones &= ones - 1) {
      addContainer(slices + ctz(ones) * blocks * BLOCK_BYTES, blocks, directory, code);
    }
  }
}
