import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { Inbox } from '../../src/wire/inbox.js';
import { Frontend } from '../../src/wire/protocol.js';
import { ReplyQueue, type Ending } from '../../src/wire/reply-queue.js';
import { ReplyStream } from '../../src/wire/reply-stream.js';
import { SqlError } from '../../src/wire/sql-error.js';
import { m } from '../support/wire-client.js';

const options = { seed: 5, numRuns: 300 };
const body = fc.uint8Array({ maxLength: 40 }).map((bytes) => Buffer.from(bytes));
const message = (types: string) => fc.tuple(fc.constantFrom(...types), body).map(([type, bytes]) => m.raw(type, bytes));

/** The bytes in chunks of these sizes, over and over. */
function split(bytes: Buffer, sizes: number[]): Buffer[] {
  const chunks = [];
  for (let at = 0; at < bytes.length; at += chunks.at(-1)!.length) {
    chunks.push(bytes.subarray(at, at + sizes[chunks.length % sizes.length]));
  }
  return chunks;
}
const sizes = fc.array(fc.integer({ min: 1, max: 60 }), { minLength: 1, maxLength: 5 });

function read(chunks: Buffer[], limit = 1000): Buffer[] {
  const inbox = new Inbox(limit);
  const messages = [];
  for (const chunk of chunks) {
    inbox.push(chunk);
    while (inbox.refill()) {
      for (let size; (size = inbox.sizeAt(inbox.position)) > 0; inbox.position += size) {
        messages.push(inbox.buffer.subarray(inbox.position, inbox.position + size));
      }
    }
  }
  return messages;
}

describe('a client’s messages', () => {
  test('are the same wherever the input is split', () => {
    const property = fc.property(fc.array(message('QPBDESHCd')), sizes, (messages, cuts) => {
      expect(read(split(Buffer.concat(messages), cuts))).toEqual(messages);
    });
    fc.assert(property, options);
  });

  test('are either whole or a protocol error, whatever the bytes', () => {
    const property = fc.property(fc.array(fc.oneof(message('QS'), body)), sizes, (parts, cuts) => {
      try {
        for (const whole of read(split(Buffer.concat(parts), cuts)))
          expect(whole.readInt32BE(1)).toBe(whole.length - 1);
      } catch (error) {
        expect(error).toBeInstanceOf(SqlError);
      }
    });
    fc.assert(property, options);
  });

  test('are refused from their header alone if they are too large', () => {
    expect(read([m.raw('Q', 'x'.repeat(96))], 100)).toHaveLength(1);
    expect(() => read([m.raw('Q', 'x'.repeat(97)).subarray(0, 5)], 100)).toThrow('message is too large');
  });
});

describe('the server’s messages', () => {
  test('are relayed or hidden by their request, wherever the input is split', () => {
    const replies = fc.array(fc.record({ hidden: fc.boolean(), messages: fc.array(message('DDdTCNA')) }));
    const property = fc.property(replies, sizes, (queries, cuts) => {
      const stream = new ReplyStream(() => {});
      const seen: Buffer[] = [];
      const hide = (reply: Buffer) => seen.push(reply) < 0;
      for (const { hidden } of queries)
        stream.queue.expect({ request: Frontend.Query, onMessage: hidden ? hide : undefined });

      const all = queries.flatMap(({ hidden, messages }) =>
        [...messages, m.raw('Z', 'I')].map((bytes) => ({ bytes, hidden: hidden && bytes[0] !== 'A'.charCodeAt(0) })),
      );
      const only = (hidden: boolean) => all.filter((reply) => reply.hidden === hidden).map(({ bytes }) => bytes);
      const output = split(Buffer.concat(all.map(({ bytes }) => bytes)), cuts).flatMap((chunk) =>
        stream.receive(chunk),
      );
      expect([Buffer.concat(output), seen, stream.queue.length]).toEqual([Buffer.concat(only(false)), only(true), 0]);
    });
    fc.assert(property, options);
  });

  test('a row is relayed before its end has come', () => {
    const stream = new ReplyStream(() => {});
    const start = m.raw('D', 'x'.repeat(100)).subarray(0, 50);
    expect([stream.receive(start), stream.atBoundary]).toEqual([[start], false]);
  });
});

describe('the queue of requests', () => {
  /** Capitals are the client's messages, and what follows a `<` is the server's. */
  function endings(script: string): string {
    const queue = new ReplyQueue();
    const ended: string[] = [];
    for (const step of script.split(' ')) {
      const onEnd = (ending: Ending) => ended.push(`${step}:${ending}`);
      if (step[0] === '<') for (const type of step.slice(1)) queue.advance(type.charCodeAt(0));
      else if (step === 'c') queue.endCopy();
      else queue.expect({ request: step.charCodeAt(0), onEnd });
    }
    return [...ended, queue.state, queue.length].join(' ');
  }

  test.each([
    ['P B D E S <12TCZ', 'P:done B:done D:done E:done S:done answering 0'],
    ['P B E S P <1EZ', 'P:done B:failed E:skipped S:done answering 1'],
    ['P <E B Q', 'P:failed B:skipped Q:skipped skipping 0'],
    ['Q Q <TCEZCZ', 'Q:failed Q:done answering 0'],
    ['E S <G S', 'S:skipped S:skipped copying 1'],
    ['E S c S <GCZ', 'S:skipped E:done S:done answering 0'],
    ['E S <GE c S <Z', 'S:skipped E:failed S:done answering 0'],
    ['E S <GEZ P <1', 'S:skipped E:failed P:done answering 0'],
    ['Q c c S <GCGCZZ', 'Q:done S:done answering 0'],
  ])('%s', (script, expected) => expect(endings(script)).toBe(expected));
});
