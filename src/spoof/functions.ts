/** Which functions, operators and expressions may be evaluated elsewhere than where the client wrote them. */
import type { FuncCall, Node } from 'libpg-query';
import { as, builtInName, kindOf, nameParts, walk, type Kind } from './syntax.js';

/**
 * An `immutable` expression always gives the same. A `stable` one does within a transaction, and reads no table.
 * Anything else is `unknown`.
 */
export type Volatility = 'immutable' | 'stable' | 'unknown';

const words = (text: string): Set<string> => new Set(text.trim().split(/\s+/));

/** Built-in functions with an overload that depends on the transaction's start or on the connection's settings. */
const STABLE_FUNCTIONS = words(`
  now transaction_timestamp age date date_part date_trunc extract timezone make_timestamptz to_char to_date to_number
  to_timestamp concat concat_ws length current_setting array_to_string to_tsvector to_tsquery plainto_tsquery
  phraseto_tsquery websearch_to_tsquery to_json to_jsonb json_build_object jsonb_build_object json_build_array
  jsonb_build_array
`);

/** Built-in aggregates and window functions. Calling them changes nothing, but they see many rows at once. */
const GROUP_FUNCTIONS = words(`
  count sum avg min max bool_and bool_or every array_agg string_agg json_agg jsonb_agg stddev stddev_pop stddev_samp
  variance var_pop var_samp percentile_cont percentile_disc mode row_number rank dense_rank ntile lag lead
`);

const OPERATORS = words(`
  = <> < <= > >= + - * / % ^ || & | # << >> ~ ~* !~ !~* ~~ ~~* !~~ !~~* ^@ -> ->> #> #>> @> <@ && @@ !!
`);

/** Nodes that do nothing of their own but combine their children. */
const PLAIN_KINDS = new Set<Kind>([
  'A_ArrayExpr',
  'A_Const',
  'BoolExpr',
  'BooleanTest',
  'CaseExpr',
  'CaseWhen',
  'CoalesceExpr',
  'CollateClause',
  'ColumnRef',
  'Integer',
  'List',
  'MinMaxExpr',
  'NullTest',
  'ParamRef',
  'String',
  'TypeCast',
]);

/** What names mean in one database. */
export class Functions {
  private readonly immutable: Set<string>;
  private readonly shadowed: Set<string>;

  constructor(names: { immutableFunctions: readonly string[]; shadowed: readonly string[] }) {
    this.immutable = new Set(names.immutableFunctions);
    this.shadowed = new Set(names.shadowed);
  }

  /** Whether all these names of functions or operators surely mean the built-in ones. */
  trusts(...names: string[]): boolean {
    return !names.some((name) => this.shadowed.has(name));
  }

  /** The name of a built-in aggregate or window function. */
  groupFunction(call: FuncCall): string | undefined {
    const name = builtInName(call.funcname);
    return name !== undefined && GROUP_FUNCTIONS.has(name) && this.trusts(name) ? name : undefined;
  }

  /** The volatility of a call of a scalar function, apart from its arguments. */
  ofCall(call: FuncCall): Volatility {
    const name = nameParts(call.funcname).at(-1) ?? '';
    if (call.over || call.agg_star || GROUP_FUNCTIONS.has(name) || !this.trusts(name)) return 'unknown';
    if (STABLE_FUNCTIONS.has(name)) return builtInName(call.funcname) ? 'stable' : 'unknown';
    return this.immutable.has(name) ? 'immutable' : 'unknown';
  }

  /** The volatility of one node, apart from its children. */
  ofNode(node: Node): Volatility {
    const kind = kindOf(node);
    if (PLAIN_KINDS.has(kind)) return 'immutable';
    if ('FuncCall' in node) return this.ofCall(node.FuncCall);
    if ('SQLValueFunction' in node) return /DATE|TIME/.test(node.SQLValueFunction.op ?? '') ? 'stable' : 'unknown';
    const expression = as('A_Expr', node);
    if (expression?.kind?.includes('BETWEEN')) return this.trusts('<', '<=', '>', '>=') ? 'immutable' : 'unknown';
    const operator = builtInName(expression?.name);
    return operator !== undefined && OPERATORS.has(operator) && this.trusts(operator) ? 'immutable' : 'unknown';
  }

  /** The volatility of a whole expression, apart from the nodes that `skip` picks. */
  of(expression: Node, skip?: (node: Node) => boolean): Volatility {
    let result: Volatility = 'immutable';
    walk(expression, (node) => {
      if (result === 'unknown' || skip?.(node)) return false;
      const volatility = this.ofNode(node);
      if (volatility !== 'immutable') result = volatility;
      return true;
    });
    return result;
  }
}
