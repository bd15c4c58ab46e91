import type { TableFacts } from '../agent/catalog.js';
import type { Filter } from '../engine/query.js';
import type { Execution, Route } from '../router/execution.js';
import { Binder } from '../spoof/binder.js';
import { and } from '../spoof/filters.js';
import type { Column } from '../spoof/indexed-table.js';
import type { Aggregate, Plan, Scan } from '../spoof/plan.js';
import type { Predicate } from '../spoof/predicate.js';
import { conditionOf, hasBuiltInOperators } from './condition.js';

/** Types that sort, but have no `min` in some version of Postgres. */
const WITHOUT_EXTREMES = ['bool', 'uuid'];

/** A set of rows, as the engine and as Postgres are asked for it. */
export interface Selection {
  filter: Filter;
  sql: string;
}

export interface Figure {
  kind: 'count' | 'sum' | 'min' | 'max';
  column?: Column;
  among?: Selection;
}

/**
 * What a statement took from one index, as a question with a single right answer: no LIMIT, no order, no rounding, no
 * function. It holds no lease and none of the client's buffers.
 */
export interface Sample {
  table: TableFacts;
  timeZone: string;
  where: Selection;
  dimensions: Column[];
  /** The first is the count of rows. */
  figures: Figure[];
  /** The statement took ctids from the index. */
  listsRows: boolean;
}

/** `undefined` if nothing of the statement can be checked. Parts that cannot be are left out. */
export function sampleOf(execution: Execution, plan: Plan, scan: Scan, route: Route): Sample | undefined {
  const { settings } = execution.setting.state;
  const binder = new Binder(scan.table, execution.values, settings);
  const select = (predicate: Predicate): Selection | undefined => {
    const sql = conditionOf(predicate, scan.table, execution.values);
    const bound = sql === undefined ? undefined : binder.bind(predicate);
    return sql !== undefined && bound?.exact ? { filter: bound.filter, sql } : undefined;
  };
  const conjuncts = scan.predicate.kind === 'and' ? scan.predicate.parts : [scan.predicate];
  const selections = conjuncts.flatMap((conjunct) => select(conjunct) ?? []);
  if (conjuncts.length > 0 && selections.length === 0) return undefined;

  const { aggregate, page } = plan.kind === 'table' ? plan : {};
  const { dimensions = [], aggregates = [] } = (route.name === 'aggregate' && aggregate) || {};
  const figures = aggregates.flatMap(({ name, column, filter }): Figure[] => {
    const among = filter && select(filter.predicate);
    return filter && !among ? [] : kindsFor(name).map((kind) => ({ kind, column, among }));
  });
  const [first] = (route.name === 'rows' && page?.order) || [];
  if (first) figures.push({ kind: first.descending ? 'max' : 'min', column: scan.table.columns[first.column] });

  return {
    table: execution.lease(scan.table).table,
    timeZone: settings.timeZone,
    where: {
      filter: and(selections.map(({ filter }) => filter)),
      sql: selections.map(({ sql }) => sql).join(' AND ') || 'true',
    },
    dimensions: dimensions.filter(hasOneSpelling),
    figures: [{ kind: 'count' }, ...figures.filter(isDeterminate)],
    listsRows: route.name === 'rows',
  };
}

function kindsFor(name: Aggregate['name']): Figure['kind'][] {
  return name === 'avg' ? ['sum', 'count'] : [name];
}

/** Of `0` and `-0`, or `1.0` and `1.00`, Postgres shows whichever it meets first. */
function hasOneSpelling(column: Column): boolean {
  return column.type.canonical && hasBuiltInOperators(column);
}

function isDeterminate({ kind, column }: Figure): boolean {
  if (kind === 'count' || !column) return true;
  if (kind === 'sum') return column.type.summable !== undefined;
  return hasOneSpelling(column) && column.type.ordered && !WITHOUT_EXTREMES.includes(column.facts.name);
}
