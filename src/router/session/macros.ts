import { constant, fromBytes } from '../../spoof/text.js';
import { FrontendWriter, type Parse } from '../../wire/frontend.js';
import type { Link } from '../../wire/link.js';
import { Format, formatAt } from '../../wire/protocol.js';
import { SqlError } from '../../wire/sql-error.js';
import { Declined, Interrupted } from '../outcome.js';
import { Arguments } from './arguments.js';
import { Attempt } from './attempt.js';
import { simpleCall, type Call } from './call.js';
import type { Prepared } from './prepared-statements.js';
import type { SessionState } from './session-state.js';

export interface Expansion {
  sql: string;
  /** Called if that SQL has run, with SQL for the value of each of its parameters. */
  onSuccess?: (constants: readonly string[]) => void;
}

/** Statements beyond SQL, which an optional module turns into SQL. Each connection has its own. */
export interface Macros {
  /** Called for every statement, so it must be quick. */
  uses(sql: string): boolean;
  /** May throw an `SqlError`. With `preparing`, the SQL is only described, and is asked for again when it runs. */
  expand(sql: string, preparing: boolean): Expansion;
  /** DISCARD ALL has run. */
  reset(): void;
}

/** Replaces a client's message by its expansion, in the inbox, from where it takes the way of any other. */
export class MacroExpander {
  /** What is known of the message at the front of the inbox, once it has been expanded. */
  private expanded?: { source: string; onSuccess?: () => void };

  constructor(
    private readonly link: Link,
    private readonly state: SessionState,
    private readonly macros: Macros,
  ) {
    state.onDiscard = () => macros.reset();
  }

  /** Whether a Query or Parse has yet to be expanded. */
  wants(sql: string): boolean {
    return this.expanded === undefined && this.macros.uses(sql);
  }

  wantsBind(prepared: Prepared | undefined): boolean {
    return this.expanded === undefined && prepared?.macro !== undefined;
  }

  /** Call when the message at the front of the inbox is on its way. */
  take(): MacroExpander['expanded'] {
    const { expanded } = this;
    this.expanded = undefined;
    return expanded;
  }

  expandQuery(sql: string, size: number): Promise<void> {
    return this.expand(simpleCall(sql, size), false, ({ sql: expansion, onSuccess }) => {
      this.link.inbox.replace(size, new FrontendWriter().query(expansion).take());
      return onSuccess && (() => onSuccess([]));
    });
  }

  expandParse(parse: Parse, size: number): Promise<void> {
    return this.expand({ ...simpleCall(parse.sql, size), sync: false }, true, ({ sql }) => {
      this.link.inbox.replace(size, new FrontendWriter().parse({ ...parse, sql }).take());
      return undefined;
    });
  }

  /** Prepares the statement again if it has come to mean something else. `add` notes the new one. */
  expandBind(call: Call, prepared: Prepared, add: (parse: Parse) => Prepared): Promise<void> {
    return this.expand({ ...call, sql: prepared.macro ?? '' }, false, async ({ sql, onSuccess }, attempt) => {
      if (sql !== prepared.sql) {
        const parse = { name: prepared.name, sql, types: prepared.declaredTypes };
        await attempt.prepare(parse);
        const replacement = Object.assign(add(parse), { macro: prepared.macro });
        this.state.statements.parsed(replacement, 'done');
      }
      const constants = onSuccess && call.values.length > 0 ? await constantsOf(attempt) : [];
      return onSuccess && constants && (() => onSuccess(constants));
    });
  }

  private async expand(
    call: Call,
    preparing: boolean,
    apply: (expansion: Expansion, attempt: Attempt) => Promise<(() => void) | undefined> | (() => void) | undefined,
  ): Promise<void> {
    const { link, state } = this;
    // What the statement means may depend on those before it.
    await link.catchUp();
    this.expanded = { source: call.sql };
    if (link.replies.queue.state !== 'answering') return;
    const attempt = new Attempt(link, state, call);
    try {
      this.expanded.onSuccess = await apply(this.macros.expand(call.sql, preparing), attempt);
    } catch (error) {
      if (error instanceof SqlError) await attempt.refuse(error);
      else if (!(error instanceof Interrupted)) throw error;
      this.expanded = undefined;
      link.inbox.position += call.size;
      if (call.sync) state.endPipeline();
    }
  }
}

/** Has the server write the call's parameters as constants. It fails only where the client's Bind will. */
async function constantsOf(attempt: Attempt): Promise<string[] | undefined> {
  const { sql, formats, values } = attempt.call;
  try {
    const { types } = await attempt.describe(sql);
    const binary = (at: number): boolean => formatAt(formats, at) === Format.Binary;
    const args = new Arguments(
      values.map((value, at) => ({ type: types[at] ?? 0, binary: binary(at), value: value as Buffer | null })),
    );
    const columns = values.map((_, at) => `$${at + 1}::pg_catalog.text, pg_catalog.format_type(${types[at] ?? 0}, -1)`);
    const [row] = await attempt.ask({ sql: `SELECT ${columns.join(', ')}`, args, reusable: false });
    const texts = row.map((value) => value?.toString('latin1'));
    return values.map(
      (_, at) => `CAST(${constant(texts[2 * at] && fromBytes(texts[2 * at] as string))} AS ${texts[2 * at + 1]})`,
    );
  } catch (error) {
    if (error instanceof Declined) return undefined;
    throw error;
  }
}
