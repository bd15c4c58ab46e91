import { stringValue, type Literal } from '../../spoof/shape.js';
import { constant } from '../../spoof/text.js';
import type { Parameter } from '../../spoof/values.js';
import { Oid } from '../../types/oid.js';
import { encodeTids } from '../../types/tid.js';
import { Format } from '../../wire/protocol.js';
import { Declined } from '../outcome.js';

/** A statement of the proxy's, with the values to bind. */
export interface Request {
  sql: string;
  args: Arguments;
  /** Keep it prepared, so that the server need not plan it again. */
  reusable: boolean;
  /** A prepared statement is not used again once this differs, as its result may have other columns. */
  version?: string;
}

const LITERAL_TYPES = { int4: Oid.int4, int8: Oid.int8, numeric: Oid.numeric, string: 0, comment: 0 };
/** A longer list is better left as constants, which the planner hashes. */
const MAX_VARIABLES = 64;
/** The protocol counts parameters in 16 bits. */
export const MAX_CLIENT_PARAMETERS = 60_000;

/** The parameters of a rewritten statement: the client's under their own numbers, and then the proxy's. */
export class Arguments {
  readonly types: number[] = [];
  readonly formats: number[] = [];
  readonly values: (Buffer | string | null)[] = [];

  /** With `inline`, values are written into the SQL, for statements that take no parameters. */
  constructor(
    parameters: readonly Parameter[] = [],
    private readonly inline = false,
  ) {
    for (const { type, binary, value } of parameters) this.add(type, binary ? Format.Binary : Format.Text, value);
  }

  /** Each of these returns the SQL for the value. */
  text(type: number, value: string): string {
    return this.inline ? constant(value) : this.add(type, Format.Text, value);
  }

  binary(type: number, value: Buffer): string {
    if (this.inline) throw new Declined('unsupported-shape');
    return this.add(type, Format.Binary, value);
  }

  ctids(ctids: Float64Array): string {
    if (!this.inline) return this.binary(Oid.tidArray, encodeTids(ctids));
    const items = Array.from(ctids, (ctid) => `"(${Math.floor(ctid / 65536)},${ctid % 65536})"`);
    return `'{${items.join()}}'::pg_catalog.tid[]`;
  }

  /** Binds literals as parameters of the types that they have, and returns the parameter number of each. */
  variables(numbers: readonly number[], literals: readonly Literal[]): Map<number, number> {
    const parameters = new Map<number, number>();
    if (numbers.length > MAX_VARIABLES) return parameters;
    for (const number of numbers) {
      const literal = literals[number];
      this.add(
        LITERAL_TYPES[literal.kind],
        Format.Text,
        literal.kind === 'string' ? stringValue(literal) : literal.text,
      );
      parameters.set(number, this.values.length);
    }
    return parameters;
  }

  private add(type: number, format: number, value: Buffer | string | null): string {
    this.types.push(type);
    this.formats.push(format);
    return `$${this.values.push(value)}`;
  }
}
