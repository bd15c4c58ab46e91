import type pg from 'pg';
import { Session } from '../../agent/session.js';
import { describeFailure } from '../../wire/login/server-address.js';
import { error, type Finding, type Verdict } from './finding.js';
import { checkIndexes, checkLeftovers, checkMarks, checkSchema, isCurrent } from './installation-checks.js';
import { checkPublications, checkRights, checkServer, checkTransactions } from './server-checks.js';

/** Runs every check that applies. It changes nothing, and takes no lock that a reader or writer would wait for. */
export async function examine(connection: pg.ClientConfig, longTransactionMs: number): Promise<Finding[]> {
  const session = await Session.connect(connection);
  const findings: Finding[] = [];
  /** Resolves to whether the check found no error. */
  const run = async (check: string, look: (session: Session) => Promise<Verdict[]>): Promise<boolean> => {
    const verdicts = await look(session).catch((failure: unknown) => [
      error(`could not check: ${describeFailure(failure)}`, 'Run tidbit doctor again once that is cured.'),
    ]);
    findings.push(...verdicts.map((verdict) => ({ check, ...verdict })));
    return verdicts.every(({ level }) => level !== 'error');
  };

  try {
    if (!(await run('version', checkServer))) return findings;
    if ((await run('rights', checkRights)) && (await run('schema', checkSchema)) && (await isCurrent(session))) {
      await run('indexes', checkIndexes);
      await run('marks', checkMarks);
      await run('leftovers', checkLeftovers);
    }
    await run('publications', checkPublications);
    await run('transactions', () => checkTransactions(session, longTransactionMs));
    return findings;
  } finally {
    session.close();
  }
}
