import type { Reason } from '../spoof/reason.js';
import { isUnsteady } from '../spoof/shape.js';
import { Format } from '../wire/protocol.js';
import { MAX_CLIENT_PARAMETERS } from './session/arguments.js';
import type { Call } from './session/call.js';
import type { Policy } from './session/connection-facts.js';
import type { SessionState } from './session/session-state.js';
import type { Candidate } from './triage.js';

/** Why a call must pass whatever its tables and values are, given where its connection stands. */
export function obstacle(
  { shape, outline }: Candidate,
  call: Call,
  policy: Policy,
  state: SessionState,
): Reason | undefined {
  const { transaction, settings } = state;
  if (policy.mode === 'off') return 'mode-off';
  if (state.processId !== undefined && state.processId !== policy.processId) return 'pooler';
  if (outline.refusal) return outline.refusal;
  if (policy.isolation === 'serializable') return 'serializable';
  if (!settings.isUtf8) return 'encoding';

  if (transaction.status !== 'block') {
    // There is no savepoint outside a block, so a failed attempt would take the implicit transaction with it.
    const onlyReads = transaction.work === 'reads' && call.prepared && policy.isolation === 'read committed';
    const harmless = transaction.work === 'none' || onlyReads;
    if (transaction.status === 'unknown' || !harmless) return 'pipeline';
    if (outline.form === 'cursor' && !outline.held) return 'unsupported-shape';
  }

  const { prepared, formats, values, resultFormats } = call;
  if (values.length > MAX_CLIENT_PARAMETERS) return 'too-complex';
  const isFormat = (code: number): boolean => code === Format.Text || code === Format.Binary;
  if (!formats.every(isFormat) || !resultFormats.every(isFormat)) return 'invalid-statement';
  if (formats.length > 1 && formats.length !== values.length) return 'invalid-statement';
  if (outline.form === 'copy' && values.length > 0) return 'unsupported-shape';

  // The server read the statement's string constants when it was prepared, and would read the rewritten ones now.
  const earlier = prepared !== undefined && prepared.sequence !== state.sequence;
  if (earlier && ((shape.hasStrings && prepared.literalKey !== settings.literalKey) || isUnsteady(shape)))
    return 'settings';
  return undefined;
}
