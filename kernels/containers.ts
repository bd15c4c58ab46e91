import { clearBitmap } from './bitmaps';
import { Address, BLOCK_BYTES, Container, LIST, VECTOR } from './format';

function setBits(plane: Address, stride: u32, word: u32, bits: u64): void {
  const at = plane + (word >> 3) * stride + ((word & 7) << 3);
  store<u64>(at, load<u64>(at) | bits);
}

function addContainer(plane: Address, stride: u32, blocks: u32, directory: Address, code: u32): void {
  const container = changetype<Container>(directory + code * u32(offsetof<Container>()));
  let at = directory + container.offset;
  if (container.form === VECTOR) {
    for (const end = at + blocks * BLOCK_BYTES; at < end; at += BLOCK_BYTES, plane += stride) {
      v128.store(plane, v128.or(v128.load(plane), v128.load(at)));
      v128.store(plane, v128.or(v128.load(plane, 16), v128.load(at, 16)), 16);
      v128.store(plane, v128.or(v128.load(plane, 32), v128.load(at, 32)), 32);
      v128.store(plane, v128.or(v128.load(plane, 48), v128.load(at, 48)), 48);
    }
  } else if (container.form === LIST) {
    for (const end = at + container.rows * 2; at < end; at += 2) {
      const row = u32(load<u16>(at));
      inline.always(setBits(plane, stride, row >> 6, u64(1) << row));
    }
  } else {
    for (const end = at + container.form * 4; at < end; at += 4) {
      const first = u32(load<u16>(at));
      const last = u32(load<u16>(at, 2));
      let bits = ~u64(0) << first;
      for (let word = first >> 6; word < last >> 6; word++, bits = ~u64(0)) {
        inline.always(setBits(plane, stride, word, bits));
      }
      inline.always(setBits(plane, stride, last >> 6, bits & (~u64(0) >> (63 - (last & 63)))));
    }
  }
}

export function uniteContainers(bitmap: Address, blocks: u32, directory: Address, from: u32, to: u32): void {
  for (let code = from; code < to; code++) addContainer(bitmap, BLOCK_BYTES, blocks, directory, code);
}

export function sliceContainers(slices: Address, bits: u32, blocks: u32, directory: Address, codes: u32): void {
  clearBitmap(slices, blocks * bits);
  for (let code: u32 = 1; code < codes; code++) {
    for (let ones = code; ones; ones &= ones - 1) {
      addContainer(slices + ctz(ones) * BLOCK_BYTES, bits * BLOCK_BYTES, blocks, directory, code);
    }
  }
}
