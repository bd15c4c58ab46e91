import { EventEmitter } from 'node:events';
import fc from 'fast-check';
import type { Connection } from 'pg';
import { expect, test } from 'vitest';
import { CopyOut } from '../../src/agent/copy-out.js';

function message(type: string, ...parts: Uint8Array[]): Buffer {
  const bytes = Buffer.concat([Buffer.from(`${type}....`), ...parts]);
  bytes.writeUInt32BE(bytes.length - 1, 1);
  return bytes;
}

function row(value: Uint8Array): Buffer {
  return Buffer.from([0, 1, 0, 0, 0, value.length, ...value]);
}

test('rows come out, and other messages go to the driver, wherever the stream is split', () => {
  const header = Buffer.from('PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0', 'latin1');
  const property = fc.property(
    fc.array(fc.uint8Array({ maxLength: 20 })),
    fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1 }),
    (values, sizes) => {
      const data = [...values.map(row), Buffer.from([255, 255])].map((bytes, i) =>
        i === 0 ? message('d', header, bytes) : message('d', bytes),
      );
      const [before, after] = [[message('H', Buffer.alloc(3))], [message('c'), message('Z', Buffer.from('T'))]];
      const bytes = Buffer.concat([...before, ...data, ...after]);

      const rows: Uint8Array[] = [];
      const passed: Buffer[] = [];
      const driver = (chunk: Buffer) => passed.push(chunk);
      const stream = new EventEmitter().on('data', driver);
      const copy = new CopyOut(
        'COPY',
        (buffer, view, at) => rows.push(Uint8Array.from(buffer.subarray(at + 4, at + 4 + view.getInt32(at)))),
        () => {},
      );
      copy.submit({ stream, query() {} } as unknown as Connection);
      for (let at = 0, i = 0; at < bytes.length; i++)
        stream.emit('data', bytes.subarray(at, (at += sizes[i % sizes.length])));

      expect(rows).toEqual(values);
      expect(Buffer.concat(passed)).toEqual(Buffer.concat([...before, ...after]));
      expect(stream.listeners('data')).toEqual([driver]);
    },
  );
  fc.assert(property, { seed: 1, numRuns: 300 });
});
