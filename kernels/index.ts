// Every thread runs these kernels on the same memory, so they have no data of their own: they allocate nothing, and
// write only where the caller points them. src/engine/kernels.ts documents each one.
export { clearBitmap, copyBitmap, countBitmap, fillBitmap, listRows, narrowBitmap } from './bitmaps';
export {
  countCells,
  countPatterns,
  extremeCells,
  listCells,
  splitCells,
  sumCodeCells,
  sumKeyCells,
  tallyCells,
} from './cells';
export { sliceContainers, uniteContainers } from './containers';
export { ctidsOfRows } from './ctids';
export { decodeCodes, narrowMembers } from './decode';
export { frameKeys, measureKeys, numberKeys, rankKeys, sortKeys } from './encode';
export { codesOfKeys, keyOfCode, keysOfCodes, rankOfKey } from './keys';
export { narrowRange, nthCode, packSlices, sumSlices } from './slices';
