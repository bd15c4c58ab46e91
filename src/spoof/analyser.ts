import type { RangeVar } from 'libpg-query';
import { LRUCache } from 'lru-cache';
import type { Functions } from './functions.js';
import type { IndexedTable } from './indexed-table.js';
import { JoinPlanner } from './join-plan.js';
import { outlineOf, parseSelect, type Outline, type ParsedSelect } from './outline.js';
import { TooComplexError } from './parser.js';
import type { Plan } from './plan.js';
import type { Reason } from './reason.js';
import { Relation, writtenName, type Context } from './relation.js';
import type { Shape } from './shape.js';
import { Source } from './source.js';
import { countedSubquery, planTable, soleTable } from './table-plan.js';

/** For each of an outline's tables, the indexed table that its name means, if any. */
export type Resolution = readonly (IndexedTable | undefined)[];

interface Variant {
  tables: Resolution;
  pins: [number, string][];
  plan: Plan | Reason;
}

interface Entry {
  outline: Outline | Reason;
  /** Most recent first. */
  variants: Variant[];
}

const MAX_SHAPES = 2000;
const MAX_SHAPE_BYTES = 4 * 1024 * 1024;
const MAX_VARIANTS = 16;

/** SQL and catalog facts in, a plan or a reason out. Each shape is parsed once, however its literals vary. */
export class Analyser {
  private readonly entries = new LRUCache<string, Entry>({
    max: MAX_SHAPES,
    maxSize: MAX_SHAPE_BYTES,
    sizeCalculation: (_, key) => key.length + 1,
  });

  constructor(private readonly functions: Functions) {}

  outline(shape: Shape): Outline | Reason {
    return this.entry(shape).outline;
  }

  plan(shape: Shape, tables: Resolution): Plan | Reason {
    const entry = this.entry(shape);
    const { outline } = entry;
    if (typeof outline === 'string') return outline;
    const known = entry.variants.find(
      (variant) =>
        variant.tables.every((table, at) => table === tables[at]) &&
        variant.pins.every(([number, text]) => shape.literals[number].text === text),
    );
    if (known) return known.plan;

    const variant: Variant = { tables, pins: [], plan: 'too-complex' };
    const lasting = withinLimits(() => {
      const parsed = parseSelect(shape.sql);
      if (typeof parsed === 'string') return;
      const source = new Source(shape, parsed.tree);
      const byName = new Map(outline.tables.map(({ written }, at) => [written, tables[at]]));
      variant.plan = planSelect(parsed, { source, functions: this.functions }, byName);
      variant.pins = source.pins;
    });
    if (lasting) entry.variants = [variant, ...entry.variants.slice(0, MAX_VARIANTS - 1)];
    return variant.plan;
  }

  private entry(shape: Shape): Entry {
    const known = this.entries.get(shape.key);
    if (known) return known;
    const entry: Entry = { outline: 'too-complex', variants: [] };
    const lasting = withinLimits(() => {
      const parsed = parseSelect(shape.sql);
      entry.outline = typeof parsed === 'string' ? parsed : outlineOf(parsed, this.functions);
    });
    // A literal can make a syntax error, as in `float(0)`, which says nothing of the shape.
    if (lasting && entry.outline !== 'invalid-statement') this.entries.set(shape.key, entry);
    return entry;
  }
}

/** Runs an analysis that may turn out too complex, and returns whether its outcome holds for next time. */
function withinLimits(analyse: () => void): boolean {
  try {
    analyse();
    return true;
  } catch (error) {
    if (error instanceof TooComplexError) return !error.transient;
    throw error;
  }
}

function planSelect(
  { select, form, held, isCte }: ParsedSelect,
  context: Context,
  tables: ReadonlyMap<string, IndexedTable | undefined>,
): Plan | Reason {
  const tableOf = (range: RangeVar): IndexedTable | Reason | undefined => {
    const table = isCte(range) ? undefined : tables.get(writtenName(range));
    if (table === undefined) return undefined;
    const onlyParent = !range.inh && table.description.partitions > 0;
    return onlyParent || range.alias?.colnames || range.catalogname ? 'unsupported-shape' : table;
  };

  const counted = form === 'select' ? countedSubquery(select, context) : undefined;
  const range = soleTable(counted ?? select);
  if (range === undefined) {
    const span = form === 'copy' ? context.source.spanOfFirstParentheses() : undefined;
    return new JoinPlanner(context, tableOf, isCte).plan(select, span);
  }
  const table = tableOf(range) ?? 'other-table';
  if (typeof table === 'string') return table;
  const plan = planTable(counted ?? select, new Relation(context, range, table), counted && select);
  // COPY takes no parameters to carry the groups. A held cursor outlives what the proxy remembers of its columns.
  if (typeof plan === 'string' || (form !== 'copy' && !held)) return plan;
  return plan.rows ? { ...plan, aggregate: undefined, variables: [] } : 'unsupported-shape';
}
