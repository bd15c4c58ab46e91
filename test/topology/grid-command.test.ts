import { expect, test } from 'vitest';
import { parseGrid } from '../../src/grid/grid-file.js';
import { tidbit } from '../monitor/command.js';
import { docExamples } from '../support/doc-examples.js';
import { Site } from './site.js';

const site = new Site();

const create = (key: string, columns = 'a int, b text') => `create = 'CREATE TABLE t (${columns}) PARTITION BY ${key}'`;
const node = (name: string, rest = '', url = `postgres://app@${name}:6543/db`) =>
  `[[node]]\nname = "${name}"\nurl = "${url}"\n${rest}`;
const HASH = create('HASH (a)');
const LIST = create('LIST (b)');

test.each([
  ['create: missing', node('x')],
  ['node: expected one [[node]]', HASH],
  ['version: this Tidbit reads version 1 only', 'version = 2', HASH, node('x')],
  ['node 1: unknown key "value"', LIST, node('x', 'value = "a"')],
  ['node 2: url: missing', HASH, node('x'), '[[node]]\nname = "y"'],
  ['line 2: ', HASH, 'name = x'],
  ['create: syntax error at or near "TABEL"', 'create = "CREATE TABEL t"', node('x')],
  ['create: expected one statement', 'create = "CREATE TABLE t (a int)"', node('x')],
  ['create: expected one statement', 'create = ""', node('x')],
  ['create: expected one statement', create('HASH (a); DROP TABLE u'), node('x')],
  ['create: a table with foreign partitions cannot have a key', create('HASH (a)', 'a int PRIMARY KEY'), node('x')],
  ['create: a table with foreign partitions cannot have a key', create('HASH (a)', 'a int, UNIQUE (a)'), node('x')],
  ['node 1: values does not go with hash partitioning', HASH, node('x', 'values = [1]')],
  ['node 1: list partitioning needs values or default', LIST, node('x')],
  ['node 1: values: expected at least one value', LIST, node('x', 'values = []')],
  ['node 1: values does not go with default', LIST, node('x', 'values = [1]\ndefault = true')],
  ['put dates and fractions in quotes', LIST, node('x', 'values = [0.1]')],
  ['put dates and fractions in quotes', create('RANGE (a)'), node('x', 'from = 2024-01-01')],
  ['U+0000', LIST, node('x', 'values = ["\\u0000"]')],
  ['partition key, which has 2', create('RANGE (a, b)'), node('x', 'to = 5')],
  ['node 2: node 1 is the default already', LIST, node('x', 'default = true'), node('y', 'default = true')],
  ['node 2: node 1 has the same name', HASH, node('x'), node('x')],
  ['node 2: node 1 is the same table', HASH, node('x'), node('y', '', 'postgres://other@x:6543/db')],
  ['is longer than 63 bytes', HASH, node('é'.repeat(31))],
  ['node 1: url: port is missing', HASH, node('x', '', 'postgres://x/db')],
  ['node 1: url: port: ', HASH, node('x', '', 'postgres://x:70000/db')],
])('a wrong file is refused: %s', async (message, ...lines) => {
  await expect(parseGrid(lines.join('\n'), 'grid.toml')).rejects.toMatchObject({
    name: 'ConfigError',
    message: expect.stringContaining(message),
  });
});

test('a password is refused, and not repeated', async () => {
  const file = site.file('grid.toml', [HASH, node('x', '', 'postgres://app:sesame@x:6543/db')].join('\n'));
  expect(await tidbit('grid', file)).toEqual({
    code: 1,
    out: '',
    err: `tidbit: ${file}: node 1: url: leave out the password: the DDL has a placeholder for it\n`,
  });
});

test('the example in the docs, saved by Notepad, prints the statements that are shown', async () => {
  const example = docExamples('docs/topologies.md', 'toml').find(({ code }) => code.includes('[[node]]'))!;
  const file = site.file('grid.toml', Buffer.from(`\uFEFF${example.code.replaceAll('\n', '\r\n')}`, 'utf16le'));
  const { code, out } = await tidbit('grid', file);
  expect(code).toBe(0);
  expect(out).toContain(docExamples('docs/topologies.md', 'sql')[0].code);
});
