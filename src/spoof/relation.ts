import type { Node, RangeVar } from 'libpg-query';
import { Oid } from '../types/oid.js';
import type { Functions } from './functions.js';
import type { Column, IndexedTable } from './indexed-table.js';
import type { Edit, Source } from './source.js';
import { as, builtInName, findAll, kindOf, nameParts, signature, walk } from './syntax.js';
import { identifier, quoteName } from './text.js';

/** What every step of one analysis needs. */
export interface Context {
  source: Source;
  functions: Functions;
}

/** An indexed column or expression where it stands in a statement. */
export interface Use {
  node: Node;
  column: Column;
}

/** A table's name as written, quoted for `to_regclass`. */
export function writtenName({ schemaname, relname = '' }: RangeVar): string {
  return schemaname === undefined ? quoteName(relname) : `${quoteName(schemaname)}.${quoteName(relname)}`;
}

export function aliasOf(range: RangeVar): string {
  return range.alias?.aliasname ?? range.relname ?? '';
}

/** An indexed table in one FROM clause. It tells which of that query level's expressions are its columns. */
export class Relation {
  readonly alias: string;

  constructor(
    readonly context: Context,
    readonly range: RangeVar,
    readonly table: IndexedTable,
    /** Whether a bare name means a column that USING or NATURAL has merged with another table's. */
    private readonly isMerged: (name: string) => boolean = () => false,
  ) {
    this.alias = aliasOf(range);
  }

  /** The name of the column, indexed or not, if the node refers to one of this table's. */
  columnName(node: Node | undefined): string | undefined {
    const parts = nameParts(as('ColumnRef', node)?.fields);
    const name = parts.at(-1);
    if (name === undefined || !this.table.has(name)) return undefined;
    if (parts.length === 1) return this.isMerged(name) ? undefined : name;
    if (parts.at(-2) !== this.alias) return undefined;
    const inSchema = parts.length === 3 && !this.range.alias && parts[0] === this.table.description.schema;
    return parts.length === 2 || inSchema ? name : undefined;
  }

  /** The indexed column or expression that the node is. */
  column(node: Node | undefined): Column | undefined {
    if (node === undefined) return undefined;
    const name = this.columnName(node);
    return name === undefined ? this.expression(node) : this.table.indexed(name);
  }

  /** Like `column`, but it also sees through `::text` on a text or varchar column, which changes no comparison. */
  comparand(node: Node | undefined): Column | undefined {
    const cast = as('TypeCast', node);
    const toText = cast && builtInName(cast.typeName?.names) === 'text' && !cast.typeName?.arrayBounds;
    const inner = toText ? this.column(cast.arg) : undefined;
    return inner?.facts.oid === Oid.text || inner?.facts.oid === Oid.varchar ? inner : this.column(node);
  }

  /** The outermost indexed columns and expressions in the tree, or `undefined` if it reads any other column. */
  uses(tree: Node): Use[] | undefined {
    const uses: Use[] = [];
    let complete = true;
    walk(tree, (node) => {
      const column = this.column(node);
      if (column) uses.push({ node, column });
      else if ('ColumnRef' in node) complete = false;
      return column === undefined;
    });
    return complete ? uses : undefined;
  }

  /** Makes the uses refer to a relation of index keys that has this table's alias. */
  standIns(uses: readonly Use[]): Edit[] {
    return uses
      .filter(({ node }) => (as('ColumnRef', node)?.fields?.length ?? Infinity) > 2)
      .map(({ node, column }) => ({
        ...this.context.source.spanOf(node),
        replacement: [`${identifier(this.alias)}.${identifier(column.standIn)}`],
      }));
  }

  private expression(node: Node): Column | undefined {
    const candidates = this.table.expressions.filter(({ kind }) => kind === kindOf(node));
    if (candidates.length === 0) return undefined;
    if (!findAll('ColumnRef', node).every((ColumnRef) => this.columnName({ ColumnRef }))) return undefined;

    const bare = structuredClone(node);
    for (const reference of findAll('ColumnRef', bare)) reference.fields = reference.fields?.slice(-1);
    const written = signature(bare);
    // Other constants in the same shape could make it another of the index's expressions, or none.
    if (candidates.some((candidate) => withoutConstants(candidate.signature) === withoutConstants(written))) {
      this.context.source.pin(node);
    }
    const match = candidates.find((candidate) => candidate.signature === written);
    return match && this.context.functions.of(node) !== 'unknown' ? match.column : undefined;
  }
}

function withoutConstants(text: string): string {
  return text.replace(/"A_Const":\{"\w+":\{(?:"\w+":(?:"(?:[^"\\]|\\.)*"|[^}]*))?\}/g, '');
}
