import { expect, test } from 'vitest';
import { docExamples, runDocExamples } from '../support/doc-examples.js';
import { useTidbit } from '../support/harness.js';
import { useListFile } from './lists.js';

const t = useTidbit();
const { load, save, tidbit } = useListFile();

test('a search is accelerated, and stays exact when the lists change', async () => {
  await t.direct.query(`CREATE TABLE notes AS SELECT i AS id,
    (ARRAY['red sofa', 'red couches', 'a love seat', 'seat of love', 'red stool', NULL])[1 + i % 6] AS body
    FROM generate_series(1, 6000) i`);
  await t.proxy.query(`CREATE INDEX ON notes USING tidbit (to_tsvector('english', body))`);
  await t.both(`SET default_text_search_config = english`);
  const matching = `FROM notes WHERE to_tsvector('english', body) @@ tidbit.expand($1, 'list')`;

  for (const [replacements, count] of [
    ['couch', '2000'],
    ['couch, stool', '3000'],
    ['"love seat"', '2000'],
    ['divan', '1000'],
  ]) {
    await load(t.database.url(), `list\tsofa\t${replacements}`);
    expect((await t.proxy.query(`SELECT count(*) ${matching}`, ['sofa'])).rows).toEqual([{ count }]);
    await t.accelerated(`SELECT count(*) ${matching}`, ['sofa']);
    await t.accelerated(`SELECT id ${matching}`, ['sofa'], 'rows');
  }

  await t.both(`BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1`);
  await load(t.database.url(), 'list\tsofa\tcouch');
  await t.same(`SELECT count(*) ${matching}`, ['sofa']);
  await t.both('COMMIT');
});

test('the examples in the docs', async () => {
  save(docExamples('docs/synonyms.md', 'tsv')[0].code);
  for (const { code, output } of docExamples('docs/synonyms.md', 'sh')) {
    const [, ...args] = code.trim().split(' ');
    expect(await tidbit(t.database.url(), ...args)).toEqual({ code: 0, out: output, err: '' });
  }
  await runDocExamples(t, 'docs/synonyms.md');
});
