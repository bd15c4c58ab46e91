/** Writes the result of an aggregate statement from its groups, where they only need sorting and cutting. */
import type { Cube } from '../../engine/query.js';
import { partsOf } from '../../spoof/partials.js';
import type { AggregatePlan, Output } from '../../spoof/plan.js';
import type { ValueSettings } from '../../types/column-type.js';
import { BackendWriter, type Field } from '../../wire/backend.js';
import { Backend, Format, formatAt } from '../../wire/protocol.js';
import type { Call } from '../session/call.js';
import { keyCodec, partCodec, type Codec } from './figures.js';
import type { Figure, Measures } from './groups.js';

export interface DirectReply {
  direct: NonNullable<AggregatePlan['direct']>;
  measures: Measures;
  cube: Cube;
  limit: number;
  offset: number;
  fields: readonly Field[];
}

/** The messages that answer the call, or `undefined` if Postgres must do that after all. */
export function directReply(reply: DirectReply, call: Call, settings: ValueSettings): Buffer | undefined {
  const { direct, measures, cube, limit, offset, fields } = reply;
  const seriesOf = (output: Output): { figures: Figure[]; codec: Codec } => {
    if ('dimension' in output) {
      return {
        figures: cube.dimensions[output.dimension],
        codec: keyCodec(measures.plan.dimensions[output.dimension]),
      };
    }
    const aggregate = measures.plan.aggregates[output.aggregate];
    const [part] = partsOf(aggregate);
    return { figures: measures.figures(cube, output.aggregate, part), codec: partCodec(aggregate, part) };
  };

  // Ties go by the groups' keys, so that the same data always gives the same order.
  const order = [
    ...direct.order.map((key) => ({ ...key, figures: seriesOf(key).figures })),
    ...cube.dimensions.map((figures) => ({ figures, descending: false, nullsFirst: false })),
  ];
  if (direct.order.some((_, at) => order[at].figures.some(Number.isNaN))) return undefined;
  const cells = Array.from({ length: cube.cells }, (_, cell) => cell)
    .sort((a, b) => compare(order, a, b))
    .slice(offset, offset + limit);
  if (call.maxRows && cells.length >= call.maxRows) return undefined;

  const writer = new BackendWriter();
  if (call.prepared) writer.empty(Backend.BindComplete);
  if (call.describe) writer.rowDescription(fields, call.resultFormats);
  const columns = direct.outputs.map(seriesOf);
  for (const cell of cells) {
    const values = columns.map(({ figures, codec }, at) => {
      const figure = figures[cell];
      if (figure === null) return null;
      return formatAt(call.resultFormats, at) === Format.Binary ? codec.binary(figure) : codec.text(figure, settings);
    });
    if (!values.every((value) => value !== undefined)) return undefined;
    writer.dataRow(values);
  }
  return writer.commandComplete(`SELECT ${cells.length}`).take();
}

function compare(
  order: { figures: Figure[]; descending: boolean; nullsFirst: boolean }[],
  a: number,
  b: number,
): number {
  for (const { figures, descending, nullsFirst } of order) {
    const [first, second] = [figures[a], figures[b]];
    if (first === second) continue;
    if (first === null || second === null) return (first === null) === nullsFirst ? -1 : 1;
    return first < second === descending ? 1 : -1;
  }
  return 0;
}
