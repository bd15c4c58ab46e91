import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { REASONS } from '../src/spoof/reason.js';
import { runDocExamples } from './support/doc-examples.js';
import { useTidbit } from './support/harness.js';

const t = useTidbit();

test.each(['docs/search.md', 'docs/statements.md'])('the examples of %s run as shown', (page) =>
  runDocExamples(t, page),
);

test('the docs list every reason for passing', () => {
  const page = readFileSync(new URL('../docs/acceleration.md', import.meta.url), 'utf8');
  const listed = [...page.matchAll(/^\| `([a-z-]+)` +\| (.*?) +\|$/gm)].map(([, name, meaning]) => [name, meaning]);
  expect(listed).toEqual(Object.entries(REASONS));
});
