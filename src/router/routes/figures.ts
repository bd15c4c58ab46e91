/** The values of an aggregate's result, in the formats of the wire. */
import type { Key } from '../../engine/query.js';
import type { Column } from '../../spoof/indexed-table.js';
import type { Part } from '../../spoof/partials.js';
import type { Aggregate } from '../../spoof/plan.js';
import type { ValueSettings } from '../../types/column-type.js';
import { encodeInteger } from '../../types/integer.js';
import { encodeNonFinite, encodeNumeric, formatScaled } from '../../types/numeric.js';
import { Oid } from '../../types/oid.js';
import type { Figure } from './groups.js';
import { seriesOf, type Series } from './key-relation.js';

export interface Codec {
  series(name: string): Series;
  binary(figure: NonNullable<Figure>): Buffer;
  /** `undefined` if only Postgres can print it. */
  text(figure: NonNullable<Figure>, settings: ValueSettings): string | undefined;
}

const INT8: Codec = {
  series: (name) => ({ name, element: Oid.int8, conversion: '' }),
  binary: (figure) => encodeInteger(BigInt(figure), 8),
  text: (figure) => String(figure),
};

function numeric(scale: number): Codec {
  return {
    series: (name) => ({ name, element: Oid.numeric, conversion: '' }),
    binary: (sum) => (typeof sum === 'bigint' ? encodeNumeric(sum, scale) : encodeNonFinite('NaN')),
    text: (sum) => (typeof sum === 'bigint' ? formatScaled(sum, scale) : 'NaN'),
  };
}

export function keyCodec(column: Column): Codec {
  return {
    series: (name) => seriesOf(column, name),
    binary: (key) => column.type.fromKey(key as Key),
    text: (key, settings) => column.type.format(key as Key, settings),
  };
}

export function partCodec({ name, column }: Aggregate, part: Part): Codec {
  if (part === 'count' || column === undefined) return INT8;
  if (name === 'min' || name === 'max') return keyCodec(column);
  const { result, scale = 0 } = column.type.summable ?? {};
  return result === 'int8' ? INT8 : numeric(scale);
}
