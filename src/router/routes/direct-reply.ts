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

/** LIMIT and OFFSET. */
export interface Cut {
  limit: number;
  offset: number;
}

export interface DirectReply {
  direct: NonNullable<AggregatePlan['direct']>;
  measures: Measures;
  cube: Cube;
  cut: Cut;
  fields: readonly Field[];
}

/** The messages that answer the call, or `undefined` if Postgres must do that after all. */
export function directReply(reply: DirectReply, call: Call, settings: ValueSettings): Buffer | undefined {
  const { direct, measures, cube, cut, fields } = reply;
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

  const order = direct.order.map((key) => ({
    figures: seriesOf(key).figures,
    descending: key.descending,
    nullsFirst: key.nullsFirst,
  }));
  if (order.some(({ figures }) => figures.some(Number.isNaN))) return undefined;
  // Ties go by the groups' keys, so that the same data always gives the same order.
  for (const figures of cube.dimensions) order.push({ figures, descending: false, nullsFirst: false });
  const all = cube.measures[0].map((_, cell) => cell);
  const cells = all.sort((a, b) => compare(order, a, b)).slice(cut.offset, cut.offset + cut.limit);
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
