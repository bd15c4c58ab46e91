import type { ColumnType } from '../types/column-type.js';
import { columnTypeOf } from '../types/column-types.js';
import { FIRST_USER_OID } from '../types/oid.js';
import type { IndexedColumn } from './catalog.js';
import { KeyError, resolveExpression, spellingsOf } from './expression.js';
import { arrayLiteral, isStatementError, LONG_SILENCE_MS, type Session, sqlState } from './session.js';
import { describeError, Setback } from './setback.js';
import { selectValues } from './statements.js';
import { activeDefinitions, type Definition, demandOf, type KeyDefinition, type TableShape } from './table-shape.js';

export interface LayoutColumn {
  /** Equal in two layouts if the keys are. A rename does not change it. */
  identity: string;
  /** For a select list. */
  sql: string;
  /** As its definition has it. */
  expression: string | null;
  /** The numbers of the table's columns that it reads. */
  inputs: number[];
  facts: IndexedColumn;
  type: ColumnType;
  uses: { types: number[]; functions: number[]; configurations: number[] };
}

/** What became of an index. `build` is the one that it asked for. */
export interface Verdict {
  build: string;
  /** Set if the index is left out. */
  refusal?: Setback;
}

/** What a table's index consists of, as of one snapshot: the union of its definitions' keys. */
export interface Layout {
  shape: TableShape;
  /** No change that was committed before this time is missing. */
  readAt: number;
  demand: string;
  columns: LayoutColumn[];
  verdicts: Map<string, Verdict>;
  /** A `tidbit.watch`, in SQL. */
  watch: string;
  stamp: string;
  meaning: { labels: string[]; code: string };
}

export interface LayoutRequest {
  table: number;
  /** When the transaction began. */
  readAt: number;
  /** Keeps to the indexes of this layout, and leaves new ones for a build. */
  like?: Layout;
  /** Evaluates each expression over the whole table, to find those that raise errors. */
  probe?: boolean;
}

/** Reads a layout, in a REPEATABLE READ transaction that has the table locked. */
export async function readLayout(session: Session, request: LayoutRequest): Promise<Layout> {
  const { table, readAt, like } = request;
  const [{ shape }] = await session.query<{ shape: TableShape | null }>(
    `SELECT tidbit.describe(${table}) AS shape, tidbit.check_planning(tidbit.members(${table}))`,
  );
  if (!shape) throw new Setback('raced', 'the index has been dropped');
  if (shape.obstacle) throw new Setback('obstacle', shape.obstacle);

  const union = new Map<string, LayoutColumn>();
  const verdicts = new Map(like?.verdicts);
  for (const definition of activeDefinitions(shape)) {
    if (like && !covers(like, definition)) continue;
    const { id, build } = definition;
    try {
      const columns = [];
      for (const key of definition.keys) columns.push(await readColumn(session, shape, key, request));
      for (const column of columns) union.set(column.identity, merge(column, union.get(column.identity)));
      verdicts.set(id, { build });
    } catch (error) {
      if (!(error instanceof KeyError) && !isStatementError(error)) throw error;
      const summary = error instanceof KeyError ? error.message : `an expression failed with ${sqlState(error)}`;
      verdicts.set(id, { build, refusal: new Setback('error', describeError(error), summary) });
    }
  }

  // In an order that does not depend on the definitions, so that the same keys always make the same layout.
  const columns = [...union.values()].sort((a, b) => a.inputs[0] - b.inputs[0] || (a.identity < b.identity ? -1 : 1));
  const watch = watchOf(shape, columns);
  const [{ stamp, meaning }] = await session.query<{ stamp: string | null; meaning: Layout['meaning'] }>(
    `SELECT tidbit.settled_stamp(${table}, ${watch}) AS stamp, tidbit.meaning(${watch})`,
  );
  if (stamp === null) throw new Setback('unsettled', 'waiting for a transaction that has changed the table');
  return { shape, readAt, demand: like?.demand ?? demandOf(shape), columns, verdicts, watch, stamp, meaning };
}

export function covers(layout: Layout, { id, build }: Definition): boolean {
  const verdict = layout.verdicts.get(id);
  return verdict?.build === build && !verdict.refusal;
}

async function readColumn(
  session: Session,
  shape: TableShape,
  key: KeyDefinition,
  { probe }: LayoutRequest,
): Promise<LayoutColumn> {
  const inputs = key.numbers.map((number) => shape.columns[number]);
  if (inputs.some(({ virtual }) => virtual)) throw new KeyError('virtual generated columns cannot be indexed');
  const resolved = key.expression === null ? undefined : await resolveExpression(session, shape.oid, key);
  const facts: IndexedColumn = resolved
    ? { spellings: spellingsOf(key, resolved), type: resolved.type }
    : { name: key.columns[0], type: inputs[0].type };
  const type = columnTypeOf(facts.type);
  if (!type) {
    const what = resolved?.printed ?? `column "${facts.name}"`;
    throw new KeyError(`${what} has type ${facts.type.sql}, which tidbit cannot index`);
  }

  const inputTypes = inputs.map(({ type, collation }) => [type.oid, type.modifier, collation]);
  const types = [...inputs.flatMap(({ type, element }) => [type.oid, element]), ...(resolved?.types ?? [])];
  const column: LayoutColumn = {
    identity: JSON.stringify([key.numbers, inputTypes, resolved && [key.expression, key.aliases, facts.type.oid]]),
    sql: resolved ? `(${resolved.printed})` : inputs[0].sql,
    expression: key.expression,
    inputs: key.numbers,
    facts,
    type,
    uses: {
      types: [...types, facts.type.oid].filter((oid) => oid >= FIRST_USER_OID),
      functions: resolved?.functions ?? [],
      configurations: resolved?.configurations ?? [],
    },
  };
  if (resolved && probe) {
    const values = selectValues(shape, [column], [{ from: shape.sql }], []);
    await session.attempt(`SELECT count(value) FROM (${values}) probe (value)`, LONG_SILENCE_MS);
  }
  return column;
}

/** Two indexes may spell one expression in two ways. */
function merge(column: LayoutColumn, same: LayoutColumn | undefined): LayoutColumn {
  if (!same?.facts.spellings) return column;
  const spellings = [...new Set([...same.facts.spellings, ...(column.facts.spellings ?? [])])];
  return { ...same, facts: { ...same.facts, spellings } };
}

function watchOf({ members }: TableShape, columns: LayoutColumn[]): string {
  const lists = [
    members,
    ...(['types', 'functions', 'configurations'] as const).map((kind) => [
      ...new Set(columns.flatMap(({ uses }) => uses[kind])),
    ]),
  ];
  return `${lists.every((list) => list.length === 0) ? 'NULL' : `(${lists.map(arrayLiteral).join()})`}::tidbit.watch`;
}
