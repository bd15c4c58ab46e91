import { expect, test } from 'vitest';
import { estimateBytes } from '../../src/advisor/memory-estimate.js';
import { readTables } from '../../src/advisor/schema.js';
import { Session } from '../../src/agent/session.js';
import { useTidbit } from '../support/harness.js';

const COLUMNS = {
  serial: 'g',
  flag: 'random() < 0.5',
  status: `'status ' || floor(random() * 5)`,
  city: `'city ' || floor(random() * 3000)`,
  customer: 'floor(random() * 50000)::int',
  sparse: '(floor(random() * 300) ^ 5)::bigint',
  price: '(random() * 1000)::numeric(10, 2)',
  optional: 'CASE WHEN random() < 0.1 THEN floor(random() * 100)::int END',
  day: `date '2020-01-01' + floor(random() * 1000)::int`,
  created: `timestamptz '2020-01-01' + (g + random()) * interval '1 minute'`,
  score: 'random()',
  tags: 'ARRAY[floor(random() * 8), 10 + floor(random() ^ 3 * 2000)]::int[]',
  words: `to_tsvector('simple', concat_ws(' ', ${Array(4).fill("'w' || floor(exp(random() * 9))")}))`,
  token: 'md5(g::text)::uuid',
};

const t = useTidbit({
  setup: `
    SELECT setseed(0.5);
    CREATE TABLE sample AS
    SELECT ${Object.entries(COLUMNS).map(([name, sql]) => `${sql} AS ${name}`)} FROM generate_series(1, 150000) g;
    ANALYZE sample`,
});

test('estimates are within a quarter of real builds, and within half for terms', async () => {
  const session = await Session.connect({ connectionString: t.database.url() });
  const [table] = await readTables(session, { minRows: 1, minNamedRows: 1, names: [] }).finally(() => session.close());
  const ratios: Record<string, number> = {};
  for (const columns of [...table.columns.map((column) => [column]), table.columns]) {
    const list = columns.map(({ sql }) => sql).join(', ');
    await t.proxy.query(`CREATE INDEX bits ON sample USING tidbit (${list})`);
    const [{ bytes }] = (await t.proxy.query('SHOW tidbit.indexes')).rows;
    await t.proxy.query('DROP INDEX bits');
    ratios[list] = estimateBytes(table, columns, true) / Number(bytes);
  }
  expect(Object.keys(ratios)).toHaveLength(15);
  const tolerance = (list: string) => (list === 'tags' || list === 'words' ? 0.5 : 0.25);
  expect(Object.entries(ratios).filter(([list, ratio]) => !(Math.abs(ratio - 1) <= tolerance(list)))).toEqual([]);
});
