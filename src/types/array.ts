/**
 * The binary format of an array: the number of dimensions, a flag for NULLs and the element type; the length and
 * lower bound of each dimension; then each item after its length, which is -1 for NULL. All numbers have 32 bits.
 */

const MAX_DIMENSIONS = 6;

/** Not JavaScript's idea of white space, which includes bytes of UTF-8 characters. */
const SPACES = ' \t\n\r\v\f';
const PUNCTUATION = ',{}"\\';

/**
 * The items of a one-dimensional array in text format, or `undefined` if it is invalid or unusual: with explicit
 * bounds, or with a backslash outside quotes. A bare NULL is `null`, as it is unless `array_nulls` is off.
 */
export function parseArrayText(text: string): (string | null)[] | undefined {
  let at = 0;
  const peek = (): string | undefined => {
    while (at < text.length && SPACES.includes(text[at])) at++;
    return text[at];
  };
  const take = (character: string): boolean => {
    if (peek() !== character) return false;
    at++;
    return true;
  };
  const quoted = (): string | undefined => {
    const start = at;
    while (at < text.length && text[at] !== '"') at += text[at] === '\\' ? 2 : 1;
    return at < text.length ? text.slice(start, at++).replace(/\\(.)/gs, '$1') : undefined;
  };
  const bare = (): string | null | undefined => {
    const start = at;
    let end = at;
    while (at < text.length && !PUNCTUATION.includes(text[at])) if (!SPACES.includes(text[at++])) end = at;
    const word = text.slice(start, end);
    return word === '' ? undefined : /^null$/i.test(word) ? null : word;
  };

  const items: (string | null)[] = [];
  if (!take('{')) return undefined;
  while (!take('}')) {
    if (items.length > 0 && !take(',')) return undefined;
    const item = take('"') ? quoted() : bare();
    if (item === undefined) return undefined;
    items.push(item);
  }
  return peek() === undefined ? items : undefined;
}

/**
 * The items of an array in binary format, of any dimensions, in the order of `unnest`; `undefined` if it is malformed.
 * They are views of `bytes`.
 */
export function decodeArray(bytes: Buffer): { element: number; items: (Buffer | null)[] } | undefined {
  if (bytes.length < 12) return undefined;
  const dimensions = bytes.readUInt32BE(0);
  let offset = 12 + 8 * dimensions;
  if (dimensions > MAX_DIMENSIONS || bytes.readUInt32BE(4) > 1 || offset > bytes.length) return undefined;
  let count = dimensions === 0 ? 0 : 1;
  for (let dimension = 0; dimension < dimensions; dimension++) count *= bytes.readUInt32BE(12 + 8 * dimension);

  const items: (Buffer | null)[] = [];
  while (items.length < count) {
    if (offset + 4 > bytes.length) return undefined;
    const length = bytes.readInt32BE(offset);
    offset += 4;
    if (length < -1) return undefined;
    items.push(length === -1 ? null : bytes.subarray(offset, (offset += length)));
  }
  return offset === bytes.length ? { element: bytes.readUInt32BE(8), items } : undefined;
}

/** The bytes before the first item of a one-dimensional array. An empty array has no dimension. */
export function arrayHeaderLength(count: number): number {
  return count === 0 ? 12 : 20;
}

/** A one-dimensional array with its header written, and `itemBytes` after that for the caller to fill. */
export function allocateArray(element: number, count: number, itemBytes: number, hasNulls = false): Buffer {
  const bytes = Buffer.allocUnsafe(arrayHeaderLength(count) + itemBytes);
  bytes.writeUInt32BE(count === 0 ? 0 : 1, 0);
  bytes.writeUInt32BE(hasNulls ? 1 : 0, 4);
  bytes.writeUInt32BE(element, 8);
  if (count > 0) {
    bytes.writeUInt32BE(count, 12);
    bytes.writeUInt32BE(1, 16);
  }
  return bytes;
}

/** A one-dimensional array in binary format, from items in binary format. */
export function encodeArray(element: number, items: readonly (Buffer | null)[]): Buffer {
  const itemBytes = items.reduce((sum, item) => sum + 4 + (item?.length ?? 0), 0);
  const bytes = allocateArray(element, items.length, itemBytes, items.includes(null));
  let offset = arrayHeaderLength(items.length);
  for (const item of items) {
    offset = bytes.writeInt32BE(item?.length ?? -1, offset);
    if (item) offset += item.copy(bytes, offset);
  }
  return bytes;
}
