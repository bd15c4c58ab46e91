import { expect, test } from 'vitest';

import { COLUMN, descriptorOffset, HEADER } from '../../src/engine/group/format.js';
import { CorruptGroupError } from '../../src/engine/table-state.js';
import { startEngine, Table } from './fixture.js';
import { Generator } from './random.js';

/** A copy that does not start on a word, as a piece of a file may not. */
const misaligned = (bytes: Uint8Array) => Buffer.concat([Buffer.alloc(1), bytes]).subarray(1);

test('groups restored into another store keep their ids and answers', async () => {
  const [source, target] = [startEngine(), startEngine()];
  for (let seed = 0; seed < 8; seed++) {
    const generator = new Generator(seed);
    const table = new Table(source.engine, source.store, generator.storages);
    for (let change = 0; change < 8; change++) generator.change(table, [2, 300, 1500]);
    const copy = Object.assign(new Table(target.engine, target.store, table.storages), { rows: table.rows });
    copy.edit((editor) => {
      for (const { part, bytes, live } of table.state.groups()) {
        editor.restore({ part, bytes: misaligned(bytes), live: live && misaligned(live) });
      }
    });
    const names = ({ state }: Table) => state.groups().map(({ id, part }) => [id, part]);
    expect(names(copy)).toEqual(names(table));
    expect(copy.state.rows).toBe(table.rows.length);
    for (let i = 0; i < 5; i++)
      await Promise.all([copy.checkCube(generator.cube(copy)), copy.checkSelect(generator.select(copy))]);
  }
});

test('a refusal names the broken invariant', () => {
  const { engine, store } = startEngine();
  const table = new Table(engine, store, ['integer']);
  table.fill(0, 100, (n) => [BigInt(n)]);
  const [image] = table.state.groups();
  const restore = (change: object) => () => table.edit((editor) => editor.restore({ ...image, ...change }));
  const withWord = (word: number, value: number) => {
    const bytes = image.bytes.slice();
    new Int32Array(bytes.buffer)[word] = value;
    return restore({ bytes });
  };
  const column = descriptorOffset(0) / 4;
  expect(withWord(HEADER.version, 2)).toThrow('corrupt row group: expected that the format version is 1');
  expect(withWord(column + COLUMN.storage, 1)).toThrow("in column 0 the storage is the table's");
  expect(withWord(column + COLUMN.data, 4096)).toThrow('in column 0 the data lies within the group');
  expect(restore({ bytes: image.bytes.subarray(0, -64) })).toThrow('length matches');
  expect(restore({ bytes: new Uint8Array() })).toThrow('header lies within the group');
  expect(restore({ live: new Uint8Array(64).fill(255) })).toThrow('live bitmap ends with the last row');
  expect(restore({ live: new Uint8Array(8) })).toThrow('live bitmap has the size of the group');
  expect(store.usedBytes).toBe(table.state.bytes);
});

test('a damaged group is refused, or else behaves as some table', async () => {
  const { engine, store } = startEngine();
  const outcomes = { refused: 0, accepted: 0 };
  for (let seed = 0; seed < 30; seed++) {
    const generator = new Generator(seed, 3);
    const table = new Table(engine, store, generator.storages);
    table.add(1, generator.rows(generator.pick([3, 70, 600])));
    const [image] = table.state.groups();
    for (let attempt = 0; attempt < 80; attempt++) {
      const bytes = image.bytes.slice();
      const words = new Int32Array(bytes.buffer);
      const word = generator.below(generator.pick([64, words.length]));
      words[word] = generator.pick([
        words[word] ^ (1 << generator.below(32)),
        words[word] + 1,
        0,
        -1,
        generator.word(),
      ]);
      const copy = new Table(engine, store, table.storages);
      try {
        copy.edit((editor) => editor.restore({ ...image, bytes }));
      } catch (error) {
        expect(error).toBeInstanceOf(CorruptGroupError);
        outcomes.refused++;
        continue;
      }
      outcomes.accepted++;
      // Merging decodes the group and encodes it afresh, which must not change what it answers.
      const query = { ...generator.cube(table), filter: generator.filter(table, 0), exclude: undefined };
      const answer = async () => {
        const cube = await engine.cube(copy.state.handle, query);
        const columns = cube ? [...cube.dimensions, ...cube.measures] : [];
        return generator.list(cube?.cells ?? 0, (cell) => columns.map((values) => values[cell]).join()).sort();
      };
      const before = await answer();
      copy.edit((editor) => {
        for (let i = 0; i < 3; i++) editor.restore({ ...image, bytes });
        expect(editor.compact()).toBe(true);
      });
      expect(await answer()).toEqual(before);
      copy.state.release();
    }
    table.state.release();
  }
  expect(Math.min(outcomes.refused, outcomes.accepted)).toBeGreaterThan(300);
  expect(store.usedBytes).toBe(0);
});
