import type { Plan } from '../../spoof/plan.js';
import { Frontend } from '../../wire/protocol.js';
import type { Ending, Expectation } from '../../wire/reply-queue.js';
import type { Triage } from '../triage.js';
import type { Description } from './connection-facts.js';

/** A statement that the client has prepared. The server has it too, under the same name. */
export class Prepared implements Expectation {
  readonly request = Frontend.Parse;
  /** The settings under which the server read its string constants; unset until it has, or if that is in doubt. */
  literalKey?: string;
  /** As the server described it while this plan held. */
  described?: { plan: Plan; description: Description };
  confirmed = false;
  /** What the client wrote, if `sql` is an expansion of it. */
  macro?: string;

  constructor(
    private readonly owner: PreparedStatements,
    readonly name: string,
    readonly sql: string,
    readonly declaredTypes: number[],
    public triage: Triage,
    /** The catalog's version at `triage`. */
    public version: number,
    /** The connection's `sequence` when it was sent. */
    readonly sequence: number,
    /** What has its name if the Parse does not succeed. */
    public previous: Prepared | undefined,
  ) {}

  onEnd(ending: Ending): void {
    this.owner.parsed(this, ending);
  }
}

/** Mirrors the server's list of a client's prepared statements. One that is missing here simply passes through. */
export class PreparedStatements {
  private readonly byName = new Map<string, Prepared>();
  /** Parsed after a statement whose changes to the settings have not been reported yet. */
  private unsettled: Prepared[] = [];

  constructor(private readonly connection: { literalKey(): string; hasUnreported(): boolean }) {}

  get(name: string): Prepared | undefined {
    return this.byName.get(name);
  }

  add(name: string, sql: string, types: number[], triage: Triage, version: number, sequence: number): Prepared {
    const prepared = new Prepared(this, name, sql, types, triage, version, sequence, this.byName.get(name));
    this.byName.set(name, prepared);
    return prepared;
  }

  delete(name: string): void {
    this.byName.delete(name);
  }

  /** Forgets the named statements that `test` picks. */
  deallocate(test: (prepared: Prepared) => boolean): void {
    for (const [name, prepared] of this.byName) if (name !== '' && test(prepared)) this.byName.delete(name);
  }

  parsed(prepared: Prepared, ending: Ending): void {
    const { name, previous } = prepared;
    if (ending === 'done') {
      prepared.previous = undefined;
      prepared.confirmed = true;
      prepared.literalKey = this.connection.literalKey();
      if (this.connection.hasUnreported()) this.unsettled.push(prepared);
    } else if (this.byName.get(name) === prepared) {
      // A failed Parse leaves a named statement as it was, but has already dropped the unnamed one.
      if (previous?.confirmed && (name !== '' || ending === 'skipped')) this.byName.set(name, previous);
      else this.byName.delete(name);
    }
  }

  literalSettingsChanged(): void {
    for (const prepared of this.unsettled) prepared.literalKey = undefined;
  }

  settingsReported(): void {
    if (this.unsettled.length > 0) this.unsettled = [];
  }
}
