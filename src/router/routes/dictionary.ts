import { LRUCache } from 'lru-cache';
import type { Key } from '../../engine/query.js';
import type { Verdicts } from '../../spoof/binder.js';
import { ALL, among, not } from '../../spoof/filters.js';
import type { Column } from '../../spoof/indexed-table.js';
import type { Scan } from '../../spoof/plan.js';
import type { DictionaryCall } from '../../spoof/predicate.js';
import { isUnsteady } from '../../spoof/shape.js';
import { render } from '../../spoof/template.js';
import { Oid } from '../../types/oid.js';
import type { Execution } from '../execution.js';
import { Declined } from '../outcome.js';
import { encodeKeys, keyRelation, seriesOf } from './key-relation.js';

/** The most distinct values that a column may have for Postgres to judge each. */
const MAX_VALUES = 100_000;
/** Below this many rows a value, judging the values is about as much work as scanning the table. */
const ROWS_PER_VALUE = 10;
const VALUES_PER_QUESTION = 8192;
const CACHED_VALUES = 500_000;
/** How long to believe that a column has too many values. */
const TOO_MANY_MS = 30_000;

/** A parameter of one of these can be `now`. */
const CLOCK_TYPES = new Set<number>([Oid.date, Oid.time, Oid.timestamp, Oid.timestamptz]);

type Value = Key | null;

/** What Postgres has said of one condition: `1`, `0` or `?` for each value that it has been asked about. */
interface Judged {
  byValue: Map<Value, string>;
  latest?: { generation: string; verdicts: Verdicts };
}

/**
 * Answers conditions that the keys cannot, such as LIKE or a collated range, by having Postgres evaluate the
 * condition as written over the column's distinct values, on the client's own connection.
 */
export class Dictionary {
  private readonly conditions = new LRUCache<string, Judged>({
    maxSize: CACHED_VALUES,
    sizeCalculation: ({ byValue }, key) => byValue.size + key.length,
  });
  private readonly columns = new LRUCache<string, { generation: string; values: Value[] }>({
    maxSize: CACHED_VALUES,
    sizeCalculation: ({ values }) => values.length + 100,
  });
  private readonly tooMany = new LRUCache<string, true>({ max: 1000, ttl: TOO_MANY_MS });

  /** The verdicts, if they are at hand for this very generation. */
  known(execution: Execution, scan: Scan, call: DictionaryCall): Verdicts | undefined {
    const key = conditionKey(execution, scan, call);
    const latest = key === undefined ? undefined : this.conditions.get(key)?.latest;
    return latest?.generation === execution.lease(scan.table).id ? latest.verdicts : undefined;
  }

  /** `undefined` if the column has too many values, or if the condition fails on one of them. */
  async judge(execution: Execution, scan: Scan, call: DictionaryCall): Promise<Verdicts | undefined> {
    const column = scan.table.columns[call.column];
    const values = await this.valuesOf(execution, scan, column);
    if (values === undefined) return undefined;

    const key = conditionKey(execution, scan, call);
    const cached = key === undefined ? undefined : this.conditions.get(key)?.byValue;
    // Values that have left the table must not pile up.
    const byValue = cached && cached.size < 2 * values.length + 1000 ? cached : new Map<Value, string>();
    const unjudged = values.filter((value) => !byValue.has(value));
    for (let start = 0; start < unjudged.length; start += VALUES_PER_QUESTION) {
      const batch = unjudged.slice(start, start + VALUES_PER_QUESTION);
      const answers = await ask(execution, scan, call, batch);
      if (answers?.length !== batch.length) return undefined;
      batch.forEach((value, at) => byValue.set(value, answers[at]));
    }

    const rowsWith = (answer: string): Verdicts['whenTrue'] => {
      const [these, others]: Value[][] = [[], []];
      for (const value of values) (byValue.get(value) === answer ? these : others).push(value);
      return these.length <= others.length ? among(column.number, these) : not(among(column.number, others));
    };
    const verdicts = { whenTrue: rowsWith('1'), whenFalse: rowsWith('0') };
    const generation = execution.lease(scan.table).id;
    if (key !== undefined) this.conditions.set(key, { byValue, latest: { generation, verdicts } });
    return verdicts;
  }

  private async valuesOf(execution: Execution, { table }: Scan, column: Column): Promise<Value[] | undefined> {
    const lease = execution.lease(table);
    const { economical } = execution.setting;
    const maxCells = economical ? Math.min(Math.ceil(lease.handle.rows / ROWS_PER_VALUE), MAX_VALUES) : MAX_VALUES;
    const key = `${lease.table.oid} ${lease.table.stamp} ${column.label}`;
    if ((column.distinct ?? 0) > 2 * maxCells || this.tooMany.has(`${key} ${economical}`)) return undefined;
    const known = this.columns.get(key);
    if (known?.generation === lease.id) return known.values.length <= maxCells ? known.values : undefined;

    const cube = await execution.cube(table, { filter: ALL, dimensions: [column.number], measures: [], maxCells });
    if (cube) this.columns.set(key, { generation: lease.id, values: cube.dimensions[0] });
    else this.tooMany.set(`${key} ${economical}`, true);
    return cube?.dimensions[0];
  }
}

/** Equal for two conditions that are sure to give the same for every value. */
function conditionKey(execution: Execution, scan: Scan, call: DictionaryCall): string | undefined {
  const { candidate, meanings, parameters, state } = execution.setting;
  if (!call.immutable || isUnsteady(candidate.shape)) return undefined;
  const { oid, stamp } = execution.lease(scan.table).table;
  const values = call.parameters.map((number) => {
    const { type, binary, value } = parameters[number - 1];
    return [type, binary, value?.toString('latin1')];
  });
  if (values.some(([type]) => CLOCK_TYPES.has(type as number))) return undefined;
  // The operators of an extension's type, such as citext, are found by the search path.
  const context = [oid, stamp, meanings.get(scan.name)?.searchPath, state.settings.literalKey];
  return JSON.stringify([context, scan.table.columns[call.column].label, render(call.sql, execution.values), values]);
}

async function ask(
  execution: Execution,
  scan: Scan,
  call: DictionaryCall,
  values: Value[],
): Promise<string | undefined> {
  const column = scan.table.columns[call.column];
  const args = execution.arguments();
  const relation = keyRelation(
    scan.alias,
    [seriesOf(column, column.standIn)],
    [await encodeKeys(column, values)],
    args,
  );
  const verdict = `CASE (${render(call.sql, execution.values)}) WHEN true THEN '1' WHEN false THEN '0' ELSE '?' END`;
  const sql = `SELECT pg_catalog.string_agg(${verdict}, '') FROM ${relation}`;
  try {
    const [[answers]] = await execution.setting.attempt.ask({ sql, args, reusable: false });
    return answers?.toString('latin1');
  } catch (error) {
    // A data exception: the condition may be meant only for the rows that the statement's other conditions let by.
    if (error instanceof Declined && error.sqlState?.startsWith('22')) return undefined;
    throw error;
  }
}
