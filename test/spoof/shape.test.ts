import fc from 'fast-check';
import { beforeAll, expect, test, vi } from 'vitest';
import { Analyser } from '../../src/spoof/analyser.js';
import { Functions } from '../../src/spoof/functions.js';
import { IndexedTable } from '../../src/spoof/indexed-table.js';
import * as parser from '../../src/spoof/parser.js';
import { shapeOf, stringValue, withoutValues } from '../../src/spoof/shape.js';
import { as, findAll } from '../../src/spoof/syntax.js';
import { constant, fromBytes, toBytes } from '../../src/spoof/text.js';

vi.mock('../../src/spoof/parser.js', { spy: true });
beforeAll(parser.loadParser);

const text = fc.string({ unit: fc.constantFrom(...`a'"\\$-/*1 é😀\n`) });

test('literals are where the server’s own scanner finds them', () => {
  const plain = text.map((value) => ({ sql: `'${value.replaceAll("'", "''")}'`, value }));
  const other = fc.oneof(
    text.map((value) => `E'${value.replace(/['\\]/g, '\\$&')}'`),
    text.map((value) => `$q$${value}$q$`),
    text.map((value) => `"x${value.replaceAll('"', '""')}"`),
    text.map((value) => `x /* /*'*/ ${value.replace(/[*/]/g, '')} */`),
    text.map((value) => `x1$2 -- ${value.replaceAll('\n', '')}\n`),
    fc.constantFrom('$1', '1.', '.5e-3', '0x1F', '1_000', "x'1F'", 'a[1:2]', '1-2'),
  );
  const property = fc.property(
    fc.array(
      fc.oneof(
        plain,
        other.map((sql) => ({ sql, value: undefined })),
      ),
    ),
    (items) => {
      const sql = toBytes(`SELECT ${items.map((item) => item.sql).join(',')}`);
      const strings = shapeOf(sql)!.literals.filter(({ kind }) => kind === 'string');
      expect(strings.map((literal) => fromBytes(stringValue(literal)))).toEqual(
        items.flatMap(({ value }) => value ?? []),
      );
      const parsed = findAll('A_Const', parser.parse(sql)).filter(({ location }) => sql[location!] === "'");
      expect(strings.map(({ start }) => start)).toEqual(parsed.map(({ location }) => location));
    },
  );
  fc.assert(property, { seed: 2, numRuns: 300 });
});

test('any text stays text as a constant', () => {
  const property = fc.property(text, (value) => {
    expect(as('A_Const', parser.parseExpression(constant(value)))?.sval?.sval ?? '').toBe(value);
  });
  fc.assert(property, { seed: 2, numRuns: 300 });
});

test('a shape tells apart the types of its literals, and nothing else of them', () => {
  const key = (value: string) => shapeOf(`SELECT ${value}`)?.key;
  expect([key('1 /* a */'), key("'a'")]).toEqual([key('2147483647 /* b */'), key("''")]);
  expect(new Set(['1', '2147483648', '9223372036854775808', "'1'"].map(key)).size).toBe(4);
  expect(["'a'\n'b'", "U&'a'", "'open", '/* open', 'x'.repeat(64)].map(key)).toEqual(Array(5).fill(undefined));
});

test('no value is left in a statement for the log', () => {
  const shape = shapeOf("SELECT  a1, $1 /* secret */ FROM t WHERE x IN (1.5, 'secret', E'secret', $$secret$$, 0xff)")!;
  expect(withoutValues(shape)).toBe('SELECT a1, $1 FROM t WHERE x IN (?, ?, ?, ?, ?)');
});

test('a shape is parsed once, however its values vary', () => {
  const type = { oid: 23, name: 'int4', sql: 'pg_catalog.int4', modifier: -1 };
  const table = new IndexedTable({
    schema: 's',
    columns: [{ name: 'a', type }],
    columnNames: ['a', 'b'],
    partitions: 0,
  });
  const analyser = new Analyser(new Functions({ immutableFunctions: [], shadowed: [] }));
  const plan = (n: number, order = 1) =>
    analyser.plan(shapeOf(`SELECT a, b FROM t WHERE a > ${n} AND b = ${n} ORDER BY ${order} LIMIT ${n} -- ${n}`)!, [
      table,
    ]);

  const first = plan(1);
  expect(first).toMatchObject({ class: 'simple', page: { order: [{ column: 0 }] } });
  expect(parser.parse).toHaveBeenCalled();
  vi.mocked(parser.parse).mockClear();
  expect(plan(500)).toBe(first);
  expect(parser.parse).not.toHaveBeenCalled();
  expect(plan(1, 2)).toMatchObject({ page: { order: [] } });
});
