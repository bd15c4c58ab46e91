/**
 * Checks bytes from outside before any kernel sees them: kernels trust every offset, count and code in a group. Damage
 * that leaves a well-formed group with other values is for a checksum to find.
 */
import type { Storage } from '../query.js';
import {
  bitsFor,
  BLOCK_BYTES,
  blocksFor,
  CACHE_LINE,
  COLUMN,
  CONTAINER,
  containerBytes,
  CTID_LIMIT,
  descriptorOffset,
  FORM,
  GROUP_ROWS,
  HEADER,
  LAYOUT,
  MAGIC,
  MAX_CODE_BITS,
  MAX_CONTAINER_CODES,
  STORAGES,
  VERSION,
} from './format.js';

export class CorruptGroupError extends Error {
  override readonly name = 'CorruptGroupError';

  constructor(readonly invariant: string) {
    super(`corrupt row group: expected that ${invariant}`);
  }
}

const WORDS_PER_BLOCK = BLOCK_BYTES / 4;

type ViewClass<T> = { new (buffer: ArrayBufferLike, offset: number, length: number): T; BYTES_PER_ELEMENT: number };

/** Bounds-checked access to the bytes, from some offset on. */
class Inspector {
  constructor(
    private readonly bytes: Uint8Array,
    private readonly subject: string,
    private readonly base = 0,
  ) {}

  expect(holds: boolean, invariant: string): void {
    if (!holds) throw new CorruptGroupError(`${this.subject}${invariant}`);
  }

  at(offset: number, subject = this.subject): Inspector {
    return new Inspector(this.bytes, subject, this.base + offset);
  }

  view<T>(type: ViewClass<T>, offset: number, length: number, name: string): T {
    const start = this.base + offset;
    const inside = offset >= 0 && length >= 0 && start >= 0;
    this.expect(
      inside && start + length * type.BYTES_PER_ELEMENT <= this.bytes.length,
      `${name} lies within the group`,
    );
    this.expect(start % type.BYTES_PER_ELEMENT === 0, `${name} is aligned`);
    return new type(this.bytes.buffer, this.bytes.byteOffset + start, length);
  }
}

function aligned(bytes: Uint8Array): Uint8Array {
  return bytes.byteOffset % 8 === 0 ? bytes : new Uint8Array(bytes);
}

function popcount(word: number): number {
  word -= (word >>> 1) & 0x55555555;
  word = (word & 0x33333333) + ((word >>> 2) & 0x33333333);
  return Math.imul((word + (word >>> 4)) & 0x0f0f0f0f, 0x01010101) >>> 24;
}

/** The bits of a bitmap's word that stand for rows. */
function rowMask(word: number, rows: number): number {
  const left = rows - word * 32;
  return left >= 32 ? -1 : left <= 0 ? 0 : ~(-1 << left);
}

function countVector(inspector: Inspector, vector: Int32Array, rows: number): number {
  let count = 0;
  let stray = 0;
  for (let word = 0; word < vector.length; word++) {
    count += popcount(vector[word]);
    stray |= vector[word] & ~rowMask(word, rows);
  }
  inspector.expect(stray === 0, 'bitmap ends with the last row');
  return count;
}

function ascends(values: ArrayLike<number | bigint>): boolean {
  for (let i = 1; i < values.length; i++) if (!(values[i - 1] < values[i])) return false;
  return true;
}

/** Returns the number of live rows. */
export function validateLive(live: Uint8Array, rows: number): number {
  const inspector = new Inspector(aligned(live), 'the live ');
  inspector.expect(live.length === blocksFor(rows) * BLOCK_BYTES, 'bitmap has the size of the group');
  const count = countVector(inspector, inspector.view(Int32Array, 0, live.length / 4, 'bitmap'), rows);
  inspector.expect(count > 0, 'bitmap has a row');
  return count;
}

/** Returns the number of rows. */
export function validateGroup(bytes: Uint8Array, storages: readonly Storage[]): number {
  const group = new Inspector(aligned(bytes), 'the ');
  const header = group.view(Int32Array, 0, CACHE_LINE / 4, 'header');
  const rows = header[HEADER.rows];
  group.expect(header[HEADER.magic] === MAGIC, 'magic number matches');
  group.expect(header[HEADER.version] === VERSION, `format version is ${VERSION}`);
  group.expect(header[HEADER.byteLength] === bytes.length && bytes.length % CACHE_LINE === 0, 'length matches');
  group.expect(rows >= 1 && rows <= GROUP_ROWS, 'number of rows is in range');
  group.expect(header[HEADER.columns] === storages.length, "number of columns is the table's");
  validateCtids(group, header);
  storages.forEach((storage, number) => {
    validateColumn(group.at(descriptorOffset(number), `in column ${number} the `), storage, rows);
  });
  return rows;
}

function validateCtids(group: Inspector, header: Int32Array): void {
  const runs = header[HEADER.runs];
  const ctids = group.view(Float64Array, header[HEADER.runCtids], runs, "list of runs' ctids");
  const starts = group.view(Uint16Array, header[HEADER.runRows], runs, "list of runs' rows");
  group.expect(starts[0] === 0, 'first run starts at the first row');
  let next = 0;
  for (let run = 0; run < runs; run++) {
    const length = (run + 1 < runs ? starts[run + 1] : header[HEADER.rows]) - starts[run];
    group.expect(length > 0, "runs' rows ascend");
    group.expect(Number.isInteger(ctids[run]) && ctids[run] >= next, 'ctids ascend');
    next = ctids[run] + length;
  }
  const [first, last] = group.view(Float64Array, HEADER.firstCtid * 4, 2, 'header');
  group.expect(first === ctids[0] && last === next - 1 && last < CTID_LIMIT, 'bounds of the ctids match');
}

function validateColumn(column: Inspector, storage: Storage, rows: number): void {
  const descriptor = column.view(Int32Array, 0, CACHE_LINE / 4, 'descriptor');
  const keys = descriptor[COLUMN.keys];
  const nulls = descriptor[COLUMN.nulls];
  const codes = keys + Math.sign(nulls);
  column.expect(STORAGES[descriptor[COLUMN.storage]] === storage, "storage is the table's");
  column.expect(keys >= 0 && nulls >= 0 && codes <= 2 ** MAX_CODE_BITS, 'number of codes is in range');
  column.expect(descriptor[COLUMN.bits] === bitsFor(codes), 'width fits the codes');
  if (storage === 'integer') validateIntegerKeys(column, descriptor[COLUMN.dictionary], keys);
  else validateByteKeys(column, descriptor[COLUMN.dictionary], keys);

  const data = column.at(descriptor[COLUMN.data]);
  let nullRows: number;
  if (descriptor[COLUMN.layout] === LAYOUT.containers) {
    column.expect(storage === 'terms' || keys <= MAX_CONTAINER_CODES, 'containers are few');
    nullRows = validateContainers(data, keys, codes, rows, storage !== 'terms');
  } else {
    column.expect(descriptor[COLUMN.layout] === LAYOUT.slices && storage !== 'terms', 'layout suits the storage');
    nullRows = validateSlices(data, keys, codes, rows);
  }
  column.expect(nullRows === nulls, 'number of NULLs matches');
}

function validateIntegerKeys(column: Inspector, offset: number, keys: number): void {
  const [min, max, signedStep] = column.view(BigInt64Array, COLUMN.min * 4, 3, 'descriptor');
  const step = BigInt.asUintN(64, signedStep);
  if (offset === 0) {
    column.expect(step > 0n && (keys === 0 || min + BigInt(keys - 1) * step === max), 'frame spans the bounds');
    return;
  }
  const dictionary = column.view(BigInt64Array, offset, keys, 'dictionary');
  column.expect(keys <= GROUP_ROWS && ascends(dictionary), 'keys ascend');
  column.expect(dictionary[0] === min && dictionary[keys - 1] === max, 'dictionary spans the bounds');
}

function validateByteKeys(column: Inspector, offset: number, keys: number): void {
  const starts = column.view(Int32Array, offset, keys + 1, 'dictionary');
  column.expect(offset > 0 && starts[0] === starts.byteLength, 'keys follow their offsets');
  for (let code = 0; code < keys; code++) column.expect(starts[code] <= starts[code + 1], "keys' offsets ascend");
  const bytes = column.view(Uint8Array, offset, starts[keys], 'dictionary');
  for (let code = 1; code < keys; code++) {
    let before = starts[code - 1];
    let at = starts[code];
    for (; before < starts[code] && at < starts[code + 1] && bytes[before] === bytes[at]; at++) before++;
    column.expect(at < starts[code + 1] && (before === starts[code] || bytes[before] < bytes[at]), 'keys ascend');
  }
}

/** Returns the number of rows with the code `keys`. */
function validateSlices(data: Inspector, keys: number, codes: number, rows: number): number {
  const bits = bitsFor(codes);
  const words = blocksFor(rows) * WORDS_PER_BLOCK;
  const slices = data.view(Int32Array, 0, words * bits, 'data');
  if (keys === 2 ** bits) return 0;
  let nulls = 0;
  let excess = 0;
  for (let word = 0; word < words; word++) {
    let equal = rowMask(word, rows);
    for (let bit = bits - 1; bit >= 0 && equal !== 0; bit--) {
      const slice = slices[bit * words + word];
      const wanted = -((keys >> bit) & 1);
      excess |= equal & slice & ~wanted;
      equal &= ~(slice ^ wanted);
    }
    nulls += popcount(equal);
  }
  data.expect(excess === 0, 'codes are in range');
  return nulls;
}

/** Returns the number of rows with the code `keys`. With `exclusive`, each row must be in exactly one container. */
function validateContainers(data: Inspector, keys: number, codes: number, rows: number, exclusive: boolean): number {
  const directory = data.view(Int32Array, 0, codes * CONTAINER.words, 'directory');
  const blocks = blocksFor(rows);
  const covered = new Int32Array(blocks * WORDS_PER_BLOCK);
  let total = 0;
  for (let code = 0; code < codes; code++) {
    const offset = directory[code * CONTAINER.words + CONTAINER.offset];
    const count = directory[code * CONTAINER.words + CONTAINER.rows];
    const form = directory[code * CONTAINER.words + CONTAINER.form];
    let found = 0;
    if (form === FORM.vector) {
      const vector = data.view(Int32Array, offset, covered.length, 'container');
      found = countVector(data, vector, rows);
      for (let word = 0; word < vector.length; word++) covered[word] |= vector[word];
    } else {
      const items = data.view(Uint16Array, offset, containerBytes(form, count, blocks) / 2, 'container');
      const width = form === FORM.list ? 1 : 2;
      for (let i = 0, next = 0; i < items.length; i += width) {
        const last = items[i + width - 1];
        data.expect(next <= items[i] && items[i] <= last && last < rows, "containers' rows ascend within the group");
        for (let row = items[i]; row <= last; row++, found++) covered[row >> 5] |= 1 << row;
        next = last + 1;
      }
    }
    data.expect(found === count, "containers' sizes match");
    total += found;
  }
  data.expect(!exclusive || (total === rows && countVector(data, covered, rows) === rows), 'rows have one code each');
  return codes > keys ? directory[keys * CONTAINER.words + CONTAINER.rows] : 0;
}
