/** Puts a sample's question to the engine and to Postgres, under one snapshot. */
import type { Lease } from '../agent/agent.js';
import { literal, type Session } from '../agent/session.js';
import type { Engine } from '../engine/engine.js';
import type { Cube, Measure } from '../engine/query.js';
import { and, not, range } from '../spoof/filters.js';
import type { Figure, Sample } from './sample.js';
import { columnAlias, takeSnapshot } from './table-snapshot.js';

const LIMITS = { marks: 50_000, milliseconds: 10_000 };
/** These are compared on the thread that serves the clients. Beyond them, only the totals are. */
const MAX_GROUPS = 5000;
const MAX_CTIDS = 20_000;

/** Resolves to what differs, in words without values, or to `undefined`. Rejects if it cannot tell. */
export async function checkSample(
  sample: Sample,
  { session, engine, lease }: { session: Session; engine: Engine; lease: Lease },
): Promise<string | undefined> {
  const options = { signal: AbortSignal.timeout(LIMITS.milliseconds) };
  const { dirty, from } = await takeSnapshot(session, lease, LIMITS);
  // It decides how a date compares with a timestamptz.
  await session.query(`SET LOCAL timezone = ${literal(sample.timeZone)}`);
  const { filter } = sample.where;
  const source = `FROM ${from} WHERE ${sample.where.sql}`;

  const cubeBy = (columns: Sample['dimensions']): Promise<Cube | undefined> => {
    const [dimensions, measures] = [columns.map(({ number }) => number), sample.figures.map(measureOf)];
    return engine.cube(lease.handle, { filter, exclude: dirty, dimensions, measures, maxCells: MAX_GROUPS }, options);
  };
  const grouped = await cubeBy(sample.dimensions);
  const [cube, dimensions] = grouped ? [grouped, sample.dimensions] : [(await cubeBy([]))!, []];
  const cells = Array.from({ length: cube.cells }, (_, cell) =>
    lineOf([...cube.dimensions, ...cube.measures].map((series) => series[cell])),
  );

  const keys = dimensions.map(({ number }) => columnAlias(number));
  const readers = [...dimensions.map(({ type }) => type.toKey.bind(type)), ...sample.figures.map(readerOf)];
  const groups = await linesOf(
    session,
    `SELECT ${[...keys, ...sample.figures.map(sqlOf)].join()} ${source}
    GROUP BY ${keys.join() || '()'} LIMIT ${MAX_GROUPS + 1}`,
    readers,
  );
  if (!haveSameLines(cells, groups)) return sample.listsRows ? 'rows' : 'aggregates';

  const hits = sample.listsRows && (await engine.select(lease.handle, { filter, maxHits: MAX_CTIDS }, options));
  if (!hits) return undefined;
  const changed = new Set(dirty);
  const found = Array.from(hits.ctids).flatMap((ctid) => (changed.has(ctid) ? [] : lineOf([ctid])));
  const readCtid = (bytes: Buffer): number => bytes.readUIntBE(0, 6);
  return haveSameLines(found, await linesOf(session, `SELECT ctid ${source}`, [readCtid])) ? undefined : 'rows';
}

type Value = string | number | bigint | null;
type Reader = (bytes: Buffer) => Value;

/** The key that stands for NaN, if a figure must skip it. */
function greatestNumber({ kind, column }: Figure): bigint | undefined {
  return kind === 'sum' ? column?.type.summable?.greatest : undefined;
}

function measureOf(figure: Figure): Measure {
  const { kind, column, among } = figure;
  if (!column) return { kind: 'count', filter: among?.filter };
  const greatest = greatestNumber(figure);
  const filters = among ? [among.filter] : [];
  if (greatest !== undefined) filters.push(not(range(column.number, { key: greatest, inclusive: false }, undefined)));
  return { kind, column: column.number, filter: filters.length > 0 ? and(filters) : undefined };
}

function sqlOf(figure: Figure): string {
  const { kind, column, among } = figure;
  const name = column ? columnAlias(column.number) : '*';
  const numbers = greatestNumber(figure) === undefined ? '' : ` AND ${name} <> 'NaN'`;
  const call = `${kind}(${name}) FILTER (WHERE ${among?.sql ?? 'true'}${numbers})`;
  return kind === 'sum' ? `round(${call} * 1e${column?.type.summable?.scale})::text` : call;
}

function readerOf({ kind, column }: Figure): Reader {
  if (kind === 'sum') return (bytes) => bytes.toString();
  return kind === 'count' || !column ? (bytes) => bytes.readBigInt64BE() : (bytes) => column.type.toKey(bytes);
}

async function linesOf(session: Session, sql: string, readers: Reader[]): Promise<string[]> {
  const lines: string[] = [];
  await session.copy(sql, (buffer, view, at) => {
    const values = readers.map((read) => {
      const length = view.getInt32(at);
      at += 4 + Math.max(length, 0);
      return length < 0 ? null : read(buffer.subarray(at - length, at));
    });
    lines.push(lineOf(values));
  });
  return lines;
}

function lineOf(values: Value[]): string {
  return JSON.stringify(values.map((value) => value?.toString()));
}

function haveSameLines(a: string[], b: string[]): boolean {
  b.sort();
  return a.length === b.length && a.sort().every((line, at) => line === b[at]);
}
