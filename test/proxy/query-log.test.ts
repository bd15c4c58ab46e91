import { expect, test } from 'vitest';
import { until, useTidbit } from '../support/harness.js';
import { createItems } from './fixtures.js';

for (const detail of ['shapes', 'values']) {
  const t = useTidbit({ args: ['--query-log', detail] });

  test(`the query log of ${detail} has routes, and never a password or a parameter`, async () => {
    await createItems(t, 100);
    await t.proxy.query("SELECT count(*) FROM t WHERE s = 'literal' OR s = $1", ['parameter']);
    await t.proxy.query(`ALTER ROLE ${await t.database.createRole()} PASSWORD E'hunter2'`);
    const find = (start: string) => t.server.logs.find(({ statement }) => String(statement).startsWith(start));
    await until(() => find('ALTER ROLE'));

    const statement = `SELECT count(*) FROM t WHERE s = ${detail === 'values' ? "'literal'" : '?'} OR s = $1`;
    expect(find('SELECT count')).toMatchObject({ statement, route: 'aggregate', user: 'postgres', hits: 0 });
    expect(JSON.stringify(t.server.logs)).not.toMatch(/hunter2|parameter/);
  });
}
