import type { Node, RangeVar, SelectStmt } from 'libpg-query';
import { parse } from '../spoof/parser.js';
import { aliasOf } from '../spoof/relation.js';
import { shapeOf } from '../spoof/shape.js';
import { Source, type Edit } from '../spoof/source.js';
import { as, findAll, nameParts, walk } from '../spoof/syntax.js';
import { render } from '../spoof/template.js';
import { identifier } from '../spoof/text.js';
import { SqlError } from '../wire/sql-error.js';

/** The condition of one QUALIFY, which can be written again for any alias of its table. */
export class Condition {
  private constructor(
    private readonly source: Source,
    private readonly tree: Node,
    private readonly alias: string,
    private readonly constants?: readonly string[],
  ) {}

  /** Reads `table [WHERE condition]`. */
  static parse(text: string): { from: string; range: RangeVar; condition?: Condition } {
    const sql = `SELECT FROM ${text}`;
    const statements = parse(sql);
    const select: SelectStmt = (statements?.length === 1 && as('SelectStmt', statements[0].stmt)) || {};
    const range = select.fromClause?.length === 1 ? as('RangeVar', select.fromClause[0]) : undefined;
    const extra = Object.keys(select).some((key) => !['fromClause', 'whereClause', 'limitOption', 'op'].includes(key));
    const shape = shapeOf(sql);
    if (!range || range.alias?.colnames || extra || !shape) {
      throw new SqlError('42601', 'syntax error in QUALIFY', {
        hint: 'Write QUALIFY table WHERE condition, QUALIFY AND condition, QUALIFY OR condition or QUALIFY UNDO, alone in its query string.',
      });
    }
    const source = new Source(shape, select);
    const from = render(source.template(source.spanOfTable(range)), shape);
    return { from, range, condition: select.whereClause && new Condition(source, select.whereClause, aliasOf(range)) };
  }

  /** The same condition with these in place of its parameters. */
  with(constants: readonly string[]): Condition {
    return new Condition(this.source, this.tree, this.alias, constants);
  }

  /** In parentheses, with the table's columns qualified by `alias`, so that they stay its own in a join. */
  sql(alias: string): string {
    const { source, constants } = this;
    const edits: Edit[] = [];
    const qualify = (tree: unknown, nested: boolean): void =>
      walk(tree, (node) => {
        const parts = nameParts(as('ColumnRef', node)?.fields);
        const name = parts.at(-1);
        // In a subquery a bare name may be another table's, and so may the alias.
        if (name !== undefined && (parts.length === 1 ? !nested : parts.at(-2) === this.alias)) {
          edits.push({ ...source.spanOf(node), replacement: [`${identifier(alias)}.${identifier(name)}`] });
        }
        const select = as('SelectStmt', node);
        if (select && !findAll('RangeVar', select).some((range) => aliasOf(range) === this.alias))
          qualify(select, true);
        return select === undefined;
      });
    qualify(this.tree, false);
    for (const { location: start = 0, number = 0 } of constants ? findAll('ParamRef', this.tree) : []) {
      const end = start + (/^\$\d+/.exec(source.shape.sql.slice(start))?.[0].length ?? 0);
      edits.push({ start, end, replacement: [constants?.[number - 1] ?? 'NULL'] });
    }
    return `(${render(source.templateOf(this.tree, edits), source.shape)})`;
  }
}
