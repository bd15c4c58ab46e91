/** Predicts a query's microseconds on one thread, from the plans of some row groups. */
import { isDirect, ROWS_PER_PATTERN } from './cube/group-cells.js';
import type { GenerationHandle } from './generation.js';
import type { Lane } from './lane.js';
import type { CubeQuery, SelectQuery } from './query.js';
import { COST } from './scan/costs.js';
import { scalarStorageOf, storageOf } from './scan/predicate.js';
import { shareOf, sizeOf, Survey } from './scan/survey.js';

/** The slices that a node of a measure's filter is assumed to read. */
const TYPICAL_BITS = 8;

export function predictWork(
  lanes: readonly Lane[],
  handle: GenerationHandle,
  query: SelectQuery | CubeQuery,
  effort: number,
): number {
  const survey = new Survey(lanes, handle, query.filter, effort);
  const planning = COST.query + survey.size * (COST.filterNode + handle.groups * COST.bindNode * planShare(survey));
  let filtering = 0;
  let matches = 0;
  for (const { group, plan } of survey.visits) {
    filtering += (group.blocks * COST.line + (plan === true ? 0 : plan.cost)) * survey.rowScale;
    matches += group.liveRows * shareOf(plan) * survey.rowScale;
  }
  if ('dimensions' in query) return planning + filtering + cubeWork(handle, query, survey);
  return planning + selectWork(handle, query, survey, filtering, matches);
}

/** Long lists of keys are planned in bulk, at a fraction of the cost of a node. */
function planShare({ size }: Survey): number {
  return size > 64 ? 0.2 : 1;
}

function selectWork(
  { storages }: GenerationHandle,
  { top, maxHits }: SelectQuery,
  survey: Survey,
  filtering: number,
  matches: number,
): number {
  if (!top || top.order.length === 0) {
    const hits = Math.min(matches, maxHits, top?.count ?? Infinity);
    return filtering * (hits < matches ? Math.max(hits / matches, 1 / survey.visits.length) : 1) + hits * COST.hit;
  }
  const [{ column }] = top.order;
  scalarStorageOf(storages, column);
  let lines = 0;
  for (const { group } of survey.visits) lines += group.blocks * group.column(column).bits * survey.rowScale;
  // In data without order, the nth group improves on about 1/n of the rows found so far.
  const contenders = Math.min(top.count, maxHits) * (1 + Math.log(1 + survey.visits.length * survey.groupScale));
  return filtering + lines * COST.line + Math.min(matches, contenders) * COST.topRow;
}

function cubeWork({ storages }: GenerationHandle, query: CubeQuery, survey: Survey): number {
  const { dimensions, measures, exclude, maxCells } = query;
  for (const column of dimensions) scalarStorageOf(storages, column);
  let filterSize = 0;
  for (const { column, filter } of measures) {
    if (column !== undefined) storageOf(storages, column);
    if (filter) filterSize += sizeOf(filter);
  }

  let work = filterSize * COST.filterNode + (exclude?.length ?? 0) * COST.excludedCtid;
  let allCells = 0;
  let mostCombinations = 1;
  for (const { group, plan } of survey.visits) {
    const rows = group.liveRows * shareOf(plan);
    let bits = 0;
    let combinations = 1;
    for (const dimension of dimensions) {
      const column = group.column(dimension);
      bits += column.bits;
      combinations *= column.codes;
    }
    const groupCells = isDirect(bits, rows) ? Math.min(combinations, rows) : rows;
    allCells += groupCells * survey.groupScale;
    mostCombinations = Math.max(mostCombinations, combinations);

    let lines = bits + filterSize * TYPICAL_BITS;
    const decoded = dimensions.length > 0 ? Math.min(rows, 2 ** bits * group.blocks * ROWS_PER_PATTERN) : 0;
    let perRow = 0;
    for (const { kind, column, filter } of measures) {
      if (column === undefined && !filter) continue;
      const measured = kind === 'count' ? undefined : group.column(column);
      lines += measured?.bits ?? 1;
      if (dimensions.length > 0 || (kind === 'sum' && !measured?.framed)) perRow += COST.measureRow;
    }
    work +=
      (lines * Math.min(group.blocks, rows + 1) * COST.line + decoded * COST.decodeRow + rows * perRow) *
      survey.rowScale;
    work += groupCells * (dimensions.length + measures.length) * COST.groupCell * survey.groupScale;
  }
  return (
    work + Math.min(allCells, mostCombinations, maxCells) * (dimensions.length + measures.length) * COST.resultValue
  );
}
