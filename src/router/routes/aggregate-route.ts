/**
 * The aggregate route. One statement, under the client's snapshot and privileges, returns the dirty ctids and the rows
 * there that match. The answer is the index's without those ctids, plus those rows.
 */
import type { Cube, CubeQuery, Filter } from '../../engine/query.js';
import { partName, partsOf } from '../../spoof/partials.js';
import type { AggregatePlan, Scan, TablePlan, Window } from '../../spoof/plan.js';
import type { Reason } from '../../spoof/reason.js';
import { render, type Hole, type Template } from '../../spoof/template.js';
import { toBytes } from '../../spoof/text.js';
import { decodeTids } from '../../types/tid.js';
import type { Execution, Route } from '../execution.js';
import { Declined } from '../outcome.js';
import type { Request } from '../session/arguments.js';
import type { Dictionary } from './dictionary.js';
import { directReply, type Cut } from './direct-reply.js';
import { keyCodec, partCodec, type Codec } from './figures.js';
import { addRows, changedRow, Measures, type Figure } from './groups.js';
import { ctidAmong, dirty, veil } from './guard.js';
import { encodeSeries, keyRelation } from './key-relation.js';
import { filterOf } from './scan-filter.js';
import { hasRivalSpellings } from './spellings.js';

/** Larger results are left to Postgres, which sorts and streams them without holding up the event loop. */
const MAX_DIRECT_CELLS = 2000;

/** The tables whose last dirty set was not empty. For the others the engine starts before the guard has answered. */
const changing = new WeakSet<Scan['table']>();

/** Statements that select a column because they group by the primary key, which the groups do not have. */
const unfinishable = new WeakSet<AggregatePlan>();
const GROUPING_ERROR = '42803';

export async function aggregateRoute(
  execution: Execution,
  tablePlan: TablePlan,
  filter: Filter,
  maxCells: number,
  dictionary: Dictionary,
): Promise<Route | Reason> {
  const plan = tablePlan.aggregate as AggregatePlan;
  if (unfinishable.has(plan)) return 'unsupported-shape';
  const [scan] = tablePlan.scans;
  const filters: (Filter | undefined)[] = [];
  for (const aggregate of plan.aggregates) {
    const bound = aggregate.filter && (await filterOf(execution, dictionary, scan, aggregate.filter.predicate));
    if (bound?.exact === false) return 'unsupported-value';
    filters.push(bound?.filter);
  }
  const [cut, clamp] = await execution.withAnswers(() => [cutOf(execution, plan.direct), cutOf(execution, plan.clamp)]);
  if (plan.clamp && !clamp) return 'unsupported-value';

  const measures = new Measures(plan, filters);
  const dimensions = plan.dimensions.map(({ number }) => number);
  const query = { filter, dimensions, measures: measures.slots.map(({ measure }) => measure), maxCells };
  return new AggregateRoute(execution, tablePlan, measures, query, execution.isDeferred ? undefined : cut, clamp);
}

function cutOf({ values }: Execution, window: Window | undefined): Cut | undefined {
  const [limit, offset] = window ? [values.count(window.limit), values.count(window.offset)] : [];
  return limit === undefined || offset === undefined ? undefined : { limit: limit ?? Infinity, offset: offset ?? 0 };
}

class AggregateRoute implements Route {
  readonly name = 'aggregate';
  hits?: number;
  private readonly plan: AggregatePlan;
  private readonly scan: Scan;
  private readonly changes: Request;

  constructor(
    private readonly execution: Execution,
    private readonly tablePlan: TablePlan,
    private readonly measures: Measures,
    private readonly query: CubeQuery,
    /** Set if the proxy may write the result itself. */
    private readonly cut: Cut | undefined,
    private readonly clamp: Cut | undefined,
  ) {
    this.plan = measures.plan;
    [this.scan] = tablePlan.scans;
    this.changes = this.changesRequest();
  }

  get sql(): string[] {
    const finish = (): string => this.finishRequest(this.series().map(() => Buffer.alloc(0))).sql;
    return this.cut ? [this.changes.sql] : [this.changes.sql, finish()];
  }

  async run(): Promise<void> {
    const { execution, plan, cut } = this;
    const { attempt, state, candidate } = execution.setting;
    const { cursor } = candidate.outline;
    const fields =
      cursor === undefined
        ? (await execution.setting.describe(this.tablePlan)).fields
        : await attempt.describeCursor(
            { sql: candidate.shape.sql, args: execution.arguments(), reusable: false },
            toBytes(cursor),
          );
    const formats = attempt.call.resultFormats;
    if (formats.length > 1 && formats.length !== fields.length) throw new Declined('invalid-statement');

    const cube = await this.compute();
    const reply = cut && plan.direct && { cut, direct: plan.direct, measures: this.measures, cube, fields };
    const messages = reply && cube.cells <= MAX_DIRECT_CELLS && directReply(reply, attempt.call, state.settings);
    if (messages) return attempt.reply(messages, fields);

    // The one cell of a cube without dimensions is there even if it has no rows, but no group may be.
    if (this.hits === 0) for (const figures of cube.measures) figures.length = 0;
    const arrays: Buffer[] = [];
    for (const { name, codec, figures } of this.series(cube)) {
      arrays.push(await encodeSeries(codec.series(name).element, figures, (figure) => codec.binary(figure)));
    }
    const delivery = { fields: cursor === undefined ? fields : undefined, repeatable: true };
    await attempt.deliver(this.finishRequest(arrays), delivery).catch((error: unknown) => {
      if (!(error instanceof Declined && error.sqlState === GROUPING_ERROR)) throw error;
      unfinishable.add(plan);
      throw new Declined('unsupported-shape');
    });
    if (cursor !== undefined) state.disguises.set(toBytes(cursor), { fields });
  }

  private async compute(): Promise<Cube> {
    const { execution, measures, query } = this;
    const { attempt } = execution.setting;
    const { table } = this.scan;
    const { filter, dimensions, maxCells } = query;

    let early: Promise<Cube | undefined> | undefined;
    const meanwhile = (): void => {
      if (!changing.has(table)) (early = execution.cube(table, query)).catch(() => undefined);
    };
    const asked = this.cut ? attempt.askLast(this.changes, meanwhile) : attempt.ask(this.changes, { meanwhile });
    // The lease must outlast the early start, whatever becomes of the guard.
    const rows = await asked.finally(() => early?.catch(() => undefined));

    const exclude = decodeTids(rows.find(([ctids]) => ctids !== null)?.[0] as Buffer);
    if (exclude.length > 0) changing.add(table);
    else changing.delete(table);
    const cube = await (early && exclude.length === 0
      ? early
      : execution.cube(table, { filter, dimensions, measures: query.measures, maxCells, exclude }));
    if (cube === undefined) throw new Declined('too-many-groups');

    const changed = rows.filter(([ctids]) => ctids === null).map((row) => changedRow(this.plan, row));
    addRows(cube, measures, changed, cube.cells <= MAX_DIRECT_CELLS);
    if (await hasRivalSpellings(execution, { table, filter, measures, cube, changed })) {
      throw new Declined('unsupported-value');
    }

    const counts = cube.measures[0] as number[];
    this.hits = counts.reduce((sum, count) => sum + count, 0);
    if (this.clamp) counts[0] = Math.min(Math.max(counts[0] - this.clamp.offset, 0), this.clamp.limit);
    return cube;
  }

  /** Its rows are as `changedRow` reads them, and one more has the dirty set. */
  private changesRequest(): Request {
    const { execution, plan, scan } = this;
    const { literals } = execution.values;
    const args = execution.arguments();
    const fill = ({ hole }: Hole): string => (hole === 'close' ? veil(scan) : '');
    const filling = { literals, variables: args.variables(this.tablePlan.variables, literals), fill };
    const text = (template: Template): string => `(${render(template, filling)})`;

    const columns = [
      ...[...plan.expressions.values()].map(text),
      ...plan.aggregates.flatMap(({ filter }) => (filter ? `${text(filter.sql)} IS TRUE` : [])),
    ];
    const changed = ctidAmong(scan, '(SELECT ctids FROM "tidbit dirty")::pg_catalog.tid[]');
    const sql =
      `WITH "tidbit dirty" AS MATERIALIZED (SELECT ${dirty(execution, scan, args)} AS ctids) ` +
      `SELECT ctids${', NULL'.repeat(columns.length)} FROM "tidbit dirty" UNION ALL ` +
      `SELECT ${['NULL', ...columns].join(', ')} FROM ${render(plan.from, filling)} ` +
      `WHERE ${changed}${plan.where ? ` AND ${render(plan.where, filling)}` : ''}`;
    return execution.request(sql, args, true);
  }

  /** The columns of the groups, as the finishing statement reads them. */
  private series(cube?: Cube): { name: string; codec: Codec; figures: Figure[] }[] {
    const { plan, measures } = this;
    const dimensions = plan.dimensions.map((column, at) => ({
      name: column.standIn,
      codec: keyCodec(column),
      figures: cube?.dimensions[at] ?? [],
    }));
    const parts = plan.aggregates.flatMap((aggregate, number) =>
      partsOf(aggregate).map((part) => ({
        name: partName(number, part),
        codec: partCodec(aggregate, part),
        figures: cube ? measures.figures(cube, number, part) : [],
      })),
    );
    const rows = {
      name: 'tidbit rows',
      codec: partCodec({ name: 'count' }, 'count'),
      figures: cube?.measures[0] ?? [],
    };
    return dimensions.length + parts.length > 0 ? [...dimensions, ...parts] : [rows];
  }

  private finishRequest(arrays: Buffer[]): Request {
    const { execution } = this;
    const args = execution.arguments();
    const series = this.series().map(({ name, codec }) => codec.series(name));
    const groups = keyRelation(this.scan.alias, series, arrays, args);
    const sql = render(this.plan.finish, { literals: execution.values.literals, fill: () => groups });
    // A plan made for a few groups would be a poor one for very many.
    const reusable = execution.setting.candidate.outline.form === 'select' && arrays[0].length < 64 * 1024;
    return execution.request(sql, args, reusable);
  }
}
