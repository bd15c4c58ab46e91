/** What is derived from the planner's statistics. */
import { isDeepStrictEqual } from 'node:util';
import { GROUP_ROWS } from '../engine/group/format.js';
import type { TableFacts } from './catalog.js';
import type { Generation } from './generation.js';
import type { Layout } from './layout.js';
import type { TableStatistics } from './table-shape.js';

/** An estimate that moves by less than this share is not worth making the router forget what it has cached. */
const TOLERANCE = 0.2;

/** A generation's facts. The result is `previous` itself if nothing material differs. */
export function factsOf({ layout, pages }: Generation, statistics: TableStatistics, previous?: TableFacts): TableFacts {
  const { oid, schema, name, columnNames, notNullColumns, members, parts } = layout.shape;
  const facts: TableFacts = {
    oid,
    schema,
    name,
    stamp: layout.stamp,
    columns: layout.columns.map(({ facts }) => ({
      ...facts,
      distinct: statistics.columns.find((column) => column.name === facts.name)?.distinct,
    })),
    columnNames,
    notNullColumns,
    // A partitioned table with no leaves must not pass for a plain one.
    partitions: members.length > 0 ? Math.max(parts.length, 1) : 0,
    pages,
    nativeIndexes: statistics.nativeIndexes,
  };
  if (!previous || !isDeepStrictEqual(certainties(facts), certainties(previous))) return facts;
  const before = estimates(previous);
  return estimates(facts).every((value, i) => Math.abs(value - before[i]) <= before[i] * TOLERANCE) ? previous : facts;
}

function estimates({ pages, columns, nativeIndexes }: TableFacts): number[] {
  return [pages, ...columns.map(({ distinct }) => distinct ?? 0), ...nativeIndexes.map((index) => index.rowsPerValue)];
}

function certainties(facts: TableFacts): TableFacts {
  return {
    ...facts,
    pages: 0,
    columns: facts.columns.map((column) => ({ ...column, distinct: 0 })),
    nativeIndexes: facts.nativeIndexes.map((index) => ({ ...index, rowsPerValue: 0 })),
  };
}

/**
 * About how much memory the rows in `pages` pages will take: for each value the bits that tell it from the others, and
 * for each row group its dictionaries. It leans low, since the store's own limit stops a build that turns out larger.
 */
export function estimateBytes({ columns }: Layout, statistics: TableStatistics, pages: number): number {
  const rows = statistics.pages > 0 ? (statistics.rows * Math.min(pages, statistics.pages)) / statistics.pages : 0;
  const groupRows = Math.min(Math.max(rows, 1), GROUP_ROWS);
  let bytesPerRow = 0;
  for (const { facts, type } of columns) {
    const { distinct = 2, width = 0 } = statistics.columns.find(({ name }) => name === facts.name) ?? {};
    const inGroup = Math.min(distinct, groupRows);
    bytesPerRow += Math.log2(inGroup) / 8 + (type.storage === 'integer' ? 0 : (width * inGroup) / groupRows);
  }
  return Math.round(rows * bytesPerRow);
}
