// The parts of a row group that kernels read. src/engine/group/format.ts describes them.

export type Address = u32;

export const BLOCK_ROWS: u32 = 512;
export const BLOCK_BYTES: u32 = 64;

@unmanaged
export class Column {
  min: i64;
  max: i64;
  step: u64;
  keys: u32;
  nulls: u32;
  bits: u32;
  dictionary: u32;
}

export const LIST: i32 = 0;
export const VECTOR: i32 = -1;

@unmanaged
export class Container {
  offset: u32;
  rows: u32;
  form: i32;
}

/** One bit of every row's code: a slice, or a plain bitmap. `stride` is the distance from one block to the next. */
@unmanaged
export class Plane {
  address: Address;
  stride: u32;
}

export function planeBlock(planes: Address, index: u32, block: u32): Address {
  const plane = changetype<Plane>(planes + index * u32(offsetof<Plane>()));
  return plane.address + block * plane.stride;
}

export function dictionaryOf(column: Column): Address {
  return changetype<Address>(column) + column.dictionary;
}
