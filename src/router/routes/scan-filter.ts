import { Binder } from '../../spoof/binder.js';
import type { Scan } from '../../spoof/plan.js';
import { leavesOf, type BoundFilter, type DictionaryCall, type Predicate } from '../../spoof/predicate.js';
import type { Execution } from '../execution.js';
import type { Dictionary } from './dictionary.js';

/** Postgres tests a fetched row in about the time that it takes to judge this many values. */
const VALUES_PER_ROW = 2;
/** A question's round trip, in values judged. */
const QUESTION_VALUES = 500;

const dictionaryCalls = new WeakMap<Predicate, DictionaryCall[]>();

/** The engine's filter for a predicate on a scan, after asking Postgres whatever that takes. */
export async function filterOf(
  execution: Execution,
  dictionary: Dictionary,
  scan: Scan,
  predicate = scan.predicate,
): Promise<BoundFilter> {
  const { state, economical } = execution.setting;
  const binder = new Binder(scan.table, execution.values, state.settings);
  let calls = dictionaryCalls.get(predicate);
  if (calls === undefined) {
    dictionaryCalls.set(predicate, (calls = leavesOf(predicate).filter((leaf) => leaf.kind === 'dictionary')));
  }
  for (const call of calls) {
    const verdicts = dictionary.known(execution, scan, call);
    if (verdicts) binder.verdicts.set(call, verdicts);
  }

  let bound = await execution.withAnswers(() => binder.bind(predicate));
  for (const call of calls) {
    if (binder.verdicts.has(call) || (execution.runsLater && !call.immutable)) continue;
    // If the other conditions leave few rows, Postgres had better test those.
    const values = (scan.table.columns[call.column].distinct ?? 0) + QUESTION_VALUES;
    const narrowEnough =
      predicate === scan.predicate && execution.estimate(scan.table, bound.filter) * VALUES_PER_ROW < values;
    const verdicts = economical && narrowEnough ? undefined : await dictionary.judge(execution, scan, call);
    if (verdicts === undefined) continue;
    binder.verdicts.set(call, verdicts);
    bound = binder.bind(predicate);
  }
  return bound;
}
