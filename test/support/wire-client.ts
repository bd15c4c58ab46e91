import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { serialize } from 'pg-protocol';
import { decodeDataRow, decodeErrorFields } from '../../src/wire/backend.js';
import { FrontendWriter } from '../../src/wire/frontend.js';
import { MessageWriter } from '../../src/wire/message-writer.js';

type Value = Buffer | string | null;

interface BindOptions {
  portal?: string;
  statement?: string;
  formats?: number[];
  values?: Value[];
  resultFormats?: number[];
}

const write = () => new FrontendWriter();
const bytes = (text: string) => Buffer.from(text).toString('latin1');
const target = (kind: 'S' | 'P') => kind.charCodeAt(0);

/** Frontend messages, to be sent in any order. */
export const m = {
  query: (sql: string) => write().query(bytes(sql)).take(),
  parse: (sql: string, name = '', types: number[] = []) =>
    write()
      .parse({ name, sql: bytes(sql), types })
      .take(),
  bind: ({ portal = '', statement = '', formats = [], values = [], resultFormats = [] }: BindOptions = {}) =>
    write().bind({ portal, statement, formats, values, resultFormats }).take(),
  describe: (kind: 'S' | 'P' = 'P', name = '') => write().describe(target(kind), name).take(),
  execute: (portal = '', maxRows = 0) => write().execute(portal, maxRows).take(),
  close: (kind: 'S' | 'P', name = '') => write().close(target(kind), name).take(),
  flush: write().flush().take(),
  sync: write().sync().take(),
  raw: (type: string, body: Buffer | string = '') =>
    new MessageWriter().begin(type.charCodeAt(0)).bytes(body).end().take(),
  /** Parse, Bind, Describe and Execute, as drivers send them. */
  run: (sql: string, options: BindOptions = {}): Buffer =>
    Buffer.concat([m.parse(sql), m.bind(options), m.describe(), m.execute()]),
};

/** A connection that speaks the protocol message by message, and shows each reply as a line of text. */
export class WireClient {
  closed = false;
  private input = Buffer.alloc(0);
  private key = Buffer.alloc(0);
  private wake = () => {};

  private constructor(
    readonly socket: Socket,
    private readonly port: number,
  ) {
    socket.on('data', (chunk: Buffer) => {
      this.input = Buffer.concat([this.input, chunk]);
      this.wake();
    });
    socket.on('error', () => {});
    socket.on('close', () => {
      this.closed = true;
      this.wake();
    });
  }

  static async open(url: string, parameters: Record<string, string> = {}): Promise<WireClient> {
    const { port, username, pathname } = new URL(url);
    const client = new WireClient(connect({ port: Number(port), host: '127.0.0.1', noDelay: true }), Number(port));
    client.send(serialize.startup({ user: username, database: pathname.slice(1), ...parameters }));
    await client.until('Z');
    return client;
  }

  send(...messages: Buffer[]): this {
    this.socket.write(Buffer.concat(messages));
    return this;
  }

  /** The replies up to the `count`th of one of these types, or to the end of the connection. */
  async until(types: string, count = 1): Promise<string[]> {
    const lines: string[] = [];
    while (count > 0) {
      const size = this.input.length >= 5 ? this.input.readInt32BE(1) + 1 : Infinity;
      if (size > this.input.length) {
        if (this.closed) return [...lines, 'closed'];
        await new Promise<void>((resolve) => (this.wake = resolve));
        continue;
      }
      const message = this.input.subarray(0, size);
      this.input = this.input.subarray(size);
      const line = show(message);
      if (line[0] === 'K') this.key = message.subarray(5);
      if (types.includes(line[0])) count--;
      lines.push(line);
    }
    return lines;
  }

  /** Sends messages, and reads a ReadyForQuery for each Query and Sync among them. */
  exchange(...messages: Buffer[]): Promise<string[]> {
    const ends = messages.filter((message) => 'QS'.includes(String.fromCharCode(message[0]))).length;
    return this.send(...messages).until('Z', ends);
  }

  /** The route of the last statement, and the reason if it passed. */
  async route(): Promise<string> {
    const row = (await this.exchange(m.query('SHOW tidbit.last'))).find((line) => line[0] === 'D') ?? 'D []';
    const [route, , reason] = JSON.parse(row.slice(2));
    return reason ? `${route} ${reason}` : route;
  }

  async cancel(): Promise<void> {
    const header = Buffer.alloc(8);
    header.writeInt32BE(8 + this.key.length);
    header.writeInt32BE(80877102, 4);
    const socket = connect({ port: this.port, host: '127.0.0.1' });
    socket.resume().write(Buffer.concat([header, this.key]));
    await once(socket, 'close');
  }

  end(): void {
    this.socket.destroy();
  }
}

function show(message: Buffer): string {
  const type = String.fromCharCode(message[0]);
  if (type === 'D')
    return `D ${JSON.stringify(decodeDataRow(message).map((value) => value?.toString('latin1') ?? null))}`;
  if (type === 'E' || type === 'N') {
    const fields = decodeErrorFields(message);
    return [type, ...[...'VCMDHP'].flatMap((letter) => fields.get(letter) ?? [])].join(' ');
  }
  // A notification starts with the sender's process id.
  const body = message.subarray(type === 'A' ? 9 : 5);
  return `${type} ${'CZAS'.includes(type) ? body.toString('latin1').replaceAll('\0', ' ') : body.toString('hex')}`.trim();
}
