import type { ColumnNumber } from '../engine/query.js';
import type { ColumnType, TypeFacts } from '../types/column-type.js';
import { columnTypeOf } from '../types/column-types.js';
import { parseExpression } from './parser.js';
import { kindOf, signature, type Kind } from './syntax.js';
import { toBytes } from './text.js';

/** The facts about a table that analysis needs. */
export interface TableDescription {
  schema: string;
  columns: readonly { name?: string; spellings?: readonly string[]; type: TypeFacts; distinct?: number }[];
  columnNames: readonly string[];
  notNullColumns?: readonly string[];
  partitions: number;
}

export interface Column {
  number: ColumnNumber;
  /** Set unless it is an expression. */
  name?: string;
  /** The name or the expression. */
  label: string;
  /** What the column is called in a relation that the proxy builds from index keys. */
  standIn: string;
  facts: TypeFacts;
  type: ColumnType;
  distinct?: number;
}

export interface IndexExpression {
  column: Column;
  kind: Kind;
  signature: string;
}

/** A table's indexed columns, ready for looking up by name or by expression. */
export class IndexedTable {
  readonly columns: Column[];
  readonly expressions: IndexExpression[] = [];
  private readonly allNames: Set<string>;

  constructor(readonly description: TableDescription) {
    this.allNames = new Set(description.columnNames);
    this.columns = description.columns.map(({ name, spellings = [], type: facts, distinct }, number) => {
      const type = columnTypeOf(facts);
      if (type === undefined) throw new Error(`an index holds the unsupported type ${facts.name}`);
      const standIn = name ?? `tidbit expression ${number}`;
      const column = { number, name, label: name ?? spellings[0], standIn, facts, type, distinct };
      for (const tree of spellings.map((sql) => parseExpression(toBytes(sql)))) {
        if (tree) this.expressions.push({ column, kind: kindOf(tree), signature: signature(tree) });
      }
      return column;
    });
  }

  /** Whether the table has this column, indexed or not. */
  has(name: string): boolean {
    return this.allNames.has(name);
  }

  isNotNull(name: string | undefined): boolean {
    return name !== undefined && (this.description.notNullColumns?.includes(name) ?? false);
  }

  indexed(name: string): Column | undefined {
    return this.columns.find((column) => column.name === name);
  }
}
