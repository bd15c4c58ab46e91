import { allocateArray, arrayHeaderLength } from './array.js';
import { Oid } from './oid.js';

/** A 32-bit block number and a 16-bit offset. */
const TID_BYTES = 6;
const ITEM_BYTES = 4 + TID_BYTES;

/** A `tid[]` in binary format. */
export function encodeTids(ctids: Float64Array): Buffer {
  const bytes = allocateArray(Oid.tid, ctids.length, ctids.length * ITEM_BYTES);
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  for (let i = 0, at = arrayHeaderLength(ctids.length); i < ctids.length; i++, at += ITEM_BYTES) {
    const ctid = ctids[i];
    const block = Math.floor(ctid / 65536);
    view.setUint32(at, TID_BYTES);
    view.setUint32(at + 4, block);
    view.setUint16(at + 8, ctid - block * 65536);
  }
  return bytes;
}

/** Reads a `tid[]` in binary format, which must have one dimension at most, and no NULL. */
export function decodeTids(bytes: Buffer): Float64Array {
  const count = bytes.length < arrayHeaderLength(1) ? 0 : bytes.readUInt32BE(12);
  const start = arrayHeaderLength(count);
  if (bytes.length !== start + count * ITEM_BYTES || bytes.readUInt32BE(4) !== 0 || bytes.readUInt32BE(8) !== Oid.tid) {
    throw new Error('not a one-dimensional array of tids without NULLs');
  }
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  const ctids = new Float64Array(count);
  for (let i = 0, at = start; i < count; i++, at += ITEM_BYTES) {
    ctids[i] = view.getUint32(at + 4) * 65536 + view.getUint16(at + 8);
  }
  return ctids;
}
