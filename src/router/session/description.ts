/** The types of a call's parameters and result, which only the server can work out. */
import type { Plan } from '../../spoof/plan.js';
import type { Parameter } from '../../spoof/values.js';
import { Oid } from '../../types/oid.js';
import { Format, formatAt } from '../../wire/protocol.js';
import { Declined } from '../outcome.js';
import type { Candidate } from '../triage.js';
import type { Attempt } from './attempt.js';
import type { Call } from './call.js';
import type { Description } from './connection-facts.js';
import type { SessionState } from './session-state.js';

/**
 * A plan for one table is replaced whenever the table's catalog rows change, so a description holds as long as the
 * plan does. But a statement that was prepared earlier keeps the parameter types that it got then, and has its own.
 */
export async function describeCall(
  attempt: Attempt,
  { facts, sequence }: SessionState,
  { shape }: Candidate,
  plan: Plan | undefined,
): Promise<Description> {
  const { prepared } = attempt.call;
  if (plan === undefined) return attempt.describe(shape.sql);
  if (prepared && prepared.sequence !== sequence) {
    if (prepared.described?.plan !== plan)
      prepared.described = { plan, description: await attempt.describe(shape.sql) };
    return prepared.described.description;
  }
  if (plan.kind !== 'table') return attempt.describe(shape.sql);
  const key = (prepared?.declaredTypes ?? []).join();
  const description = facts.description(plan, key) ?? (await attempt.describe(shape.sql));
  facts.describe(plan, key, description);
  return description;
}

/** With `validate`, the server looks at the statement even if the types are known. */
export async function parametersOf(
  { prepared, formats, values }: Call,
  { outline }: Candidate,
  validate: boolean,
  describe: () => Promise<Description>,
): Promise<Parameter[]> {
  let types = prepared?.declaredTypes ?? [];
  const open = types.length < outline.parameters || types.some((type) => type === 0 || type === Oid.unknown);
  if (validate || (prepared && open)) ({ types } = await describe());
  if (types.length !== values.length || types.length < outline.parameters) throw new Declined('invalid-statement');
  return types.map((type, at) => ({
    type,
    binary: formatAt(formats, at) === Format.Binary,
    value: values[at] as Buffer | null,
  }));
}
