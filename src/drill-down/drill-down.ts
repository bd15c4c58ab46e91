/** QUALIFY builds up a selection of one table's rows on a connection, and `tidbit.qualified()` stands for it. */
import type { FuncCall, Node, RangeVar } from 'libpg-query';
import type { Expansion, Macros } from '../router/session/macros.js';
import { FromClause } from '../spoof/from-clause.js';
import { parse, TooComplexError } from '../spoof/parser.js';
import { aliasOf } from '../spoof/relation.js';
import { shapeOf } from '../spoof/shape.js';
import { Source, type Edit } from '../spoof/source.js';
import { allSelects, findAll, nameParts, walk } from '../spoof/syntax.js';
import { render } from '../spoof/template.js';
import { isValidUtf8 } from '../spoof/text.js';
import { SqlError } from '../wire/sql-error.js';
import { Condition } from './condition.js';

const QUALIFY = /^(?:\s|--[^\n]*\n|\/\*[^*]*\*\/)*qualify\b\s*(?:(and\s+not|and|or)\b|(undo[\s;]*$))?/i;
const QUALIFIED = /\btidbit"?\s*\.\s*"?qualified\b/i;
const MAX_STEPS = 64;

interface Step {
  /** `AND`, `OR` or `AND NOT`. */
  operator: string;
  condition: Condition;
}

/** It is a predicate and not a set of rows, so it is as current as the statement that uses it. */
interface Selection {
  /** The table as a FROM clause has it. */
  from: string;
  range: RangeVar;
  steps: readonly Step[];
}

export class DrillDown implements Macros {
  private selection?: Selection;

  uses(sql: string): boolean {
    return /qualif/i.test(sql) && (QUALIFY.test(sql) || (QUALIFIED.test(sql) && isValidUtf8(sql)));
  }

  expand(sql: string, preparing: boolean): Expansion {
    const match = QUALIFY.exec(sql);
    try {
      if (!isValidUtf8(sql)) throw new SqlError('0A000', 'drill-down needs the client encoding UTF8');
      if (match === null) return { sql: this.substitute(sql, preparing) };
      const [start, operator, undo] = match as (string | undefined)[];
      if (undo) return preparing ? count(undefined) : this.choose(this.undone());
      const rest = sql.slice(start?.length);
      return operator ? this.refine(operator.toUpperCase().replace(/\s+/, ' '), rest) : this.begin(rest);
    } catch (error) {
      if (!(error instanceof TooComplexError)) throw error;
      // The words may be no more than a value in a long statement, which the server can judge.
      if (match === null) return { sql };
      throw new SqlError('54001', error.message);
    }
  }

  reset(): void {
    this.selection = undefined;
  }

  private begin(text: string): Expansion {
    const { from, range, condition } = Condition.parse(text);
    return this.choose({ from, range, steps: [] }, condition && { operator: 'AND', condition });
  }

  private refine(operator: string, text: string): Expansion {
    const selection = this.current();
    if (selection.steps.length >= MAX_STEPS)
      throw new SqlError('54001', `a selection can have at most ${MAX_STEPS} steps`);
    const { condition } = Condition.parse(`${selection.from} WHERE ${text}`);
    return this.choose(selection, condition && { operator, condition });
  }

  private undone(): Selection {
    const selection = this.current();
    if (selection.steps.length === 0) throw new SqlError('55000', 'there is no step to undo');
    return { ...selection, steps: selection.steps.slice(0, -1) };
  }

  /** Counts a selection with one more step, and keeps it if that works. */
  private choose(selection: Selection, step?: Step): Expansion {
    const extended = (last?: Step): Selection => ({
      ...selection,
      steps: last ? [...selection.steps, last] : selection.steps,
    });
    return {
      ...count(extended(step)),
      onSuccess: (constants) =>
        (this.selection = extended(step && { ...step, condition: step.condition.with(constants) })),
    };
  }

  private substitute(sql: string, preparing: boolean): string {
    const shape = shapeOf(sql);
    const statements = shape && parse(sql);
    if (!shape || !statements) return sql;
    const source = new Source(shape, statements);
    const edits: Edit[] = [];
    for (const select of allSelects(statements)) {
      // Its own calls, without those of its subqueries and arms.
      walk({ ...select, larg: undefined, rarg: undefined }, (node: Node) => {
        if ('FuncCall' in node && isQualified(node.FuncCall)) {
          const predicate = preparing ? 'true' : this.predicateIn(new FromClause(select));
          edits.push({ ...source.spanOf(node), replacement: [predicate] });
        }
        return !('SelectStmt' in node);
      });
    }
    if (edits.length < findAll('FuncCall', statements).filter(isQualified).length) {
      throw new SqlError('0A000', 'tidbit.qualified() can only be used in a SELECT');
    }
    return render(source.template(undefined, edits), shape);
  }

  private predicateIn({ tables }: FromClause): string {
    const selection = this.current();
    const { relname, schemaname } = selection.range;
    const matches = tables.filter(
      ({ range }) => range.relname === relname && (!schemaname || !range.schemaname || range.schemaname === schemaname),
    );
    if (matches.length !== 1 || matches[0].range.alias?.colnames) {
      throw new SqlError('42P01', `tidbit.qualified() needs table "${relname}" exactly once in its FROM clause`);
    }
    return predicateOf(selection, aliasOf(matches[0].range));
  }

  private current(): Selection {
    if (this.selection) return this.selection;
    throw new SqlError('55000', 'there is no selection on this connection', {
      hint: 'Start one with QUALIFY table WHERE condition.',
    });
  }
}

function isQualified({ funcname, args }: FuncCall): boolean {
  return nameParts(funcname).join('.') === 'tidbit.qualified' && args === undefined;
}

function count(selection: Selection | undefined): Expansion {
  const rest = selection ? ` FROM ${selection.from} WHERE ${predicateOf(selection, aliasOf(selection.range))}` : '';
  return { sql: `SELECT pg_catalog.count(*)${rest}` };
}

/** Each step applies to all that came before it. */
function predicateOf({ steps }: Selection, alias: string): string {
  const [first, ...rest] = steps;
  const whole = steps.length > 0 && first.operator === 'AND';
  return (whole ? rest : steps).reduce(
    (before, { operator, condition }) => `(${before} ${operator} ${condition.sql(alias)})`,
    whole ? first.condition.sql(alias) : 'true',
  );
}
