// The parts of a row group that kernels read. src/engine/group/format.ts describes them.

export type Address = u32;

export const BLOCK_ROWS: u32 = 512;
export const BLOCK_BYTES: u32 = 64;
export const BITMAP_BYTES: u32 = 8192;
/** The room for a list of blocks, which starts every work area. */
export const BLOCK_LIST_BYTES: u32 = 320;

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

/** `planes` has the address of a bitmap for each bit of a code. They may be slices of different columns. */
export function plane(planes: Address, bit: u32): Address {
  return load<Address>(planes + bit * 4);
}

export function dictionaryOf(column: Column): Address {
  return changetype<Address>(column) + column.dictionary;
}
