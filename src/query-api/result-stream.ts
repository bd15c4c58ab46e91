import type { OutgoingHttpHeaders, ServerResponse } from 'node:http';
import type { FastifyReply } from 'fastify';
import { SqlError } from '../wire/sql-error.js';
import type { Failure } from './failure.js';
import type { Document, Format, Row } from './formats.js';
import type { ProxyConnection } from './proxy-connection.js';
import type { Parameter } from './query-request.js';

/** The response starts after this many rows, so an error among them still gets a status of its own. */
const FIRST_ROWS = 1000;
/** The most that is held in memory, of the first rows together or of any later one. */
const MAX_HELD_BYTES = 32 * 2 ** 20;
const CHUNK_LENGTH = 64 * 1024;
/** How long a caller gets to read why its response broke off. */
const FAREWELL_MS = 1000;

/** Carries one result from a connection to an HTTP response, no faster than the caller reads it. */
export class ResultStream {
  private readonly response: ServerResponse;
  /** Set once the response has started. */
  private document?: Document;
  private chunk = '';
  private rows = 0;
  private heldBytes = 0;

  constructor(
    private readonly reply: FastifyReply,
    private readonly format: Format,
    private readonly maxBytes: number,
    private readonly abort: AbortController,
  ) {
    this.response = reply.raw;
  }

  get started(): boolean {
    return this.document !== undefined;
  }

  async run(connection: ProxyConnection, sql: string, params: Parameter[]): Promise<void> {
    const { socket } = connection;
    const meter = this.meter();
    const resume = (): void => void (this.abort.signal.aborted || socket.resume());
    socket.prependListener('data', meter);
    this.response.on('drain', resume);
    try {
      const { columns, rows, more } = await connection.start(sql, params, FIRST_ROWS);
      const { route, reason } = await connection.lastRoute();
      this.abort.signal.throwIfAborted();

      const document = this.begin(this.format.document(columns), route, reason);
      const add = (row: Row): void => {
        if (this.abort.signal.aborted) return;
        this.heldBytes = 0;
        this.chunk += document.row(row, this.rows++);
        if (this.chunk.length < CHUNK_LENGTH) return;
        if (!this.response.write(this.chunk)) socket.pause();
        this.chunk = '';
      };
      rows.splice(0).forEach(add);
      if (more) await connection.readRest(add);
      this.abort.signal.throwIfAborted();
      this.response.end(this.chunk + document.tail(this.rows));
    } finally {
      socket.off('data', meter);
      this.response.off('drain', resume);
    }
  }

  /** The status has gone out, so the connection is cut short of the last chunk, which every HTTP client notices. */
  breakOff({ error }: Failure): void {
    const cut = (): void => void this.response.destroy();
    this.response.write(this.chunk + this.document?.broken(error), cut);
    setTimeout(cut, FAREWELL_MS).unref();
  }

  private begin(document: Document, route: string, reason: string | null): Document {
    const { reply } = this;
    void reply.headers({ 'content-type': this.format.contentType, vary: 'accept', 'tidbit-route': route });
    if (reason !== null) void reply.header('tidbit-reason', reason);
    void reply.hijack();
    this.response.writeHead(200, reply.getHeaders() as OutgoingHttpHeaders);
    this.chunk = document.head;
    return (this.document = document);
  }

  /** Counts bytes as they arrive, since node-postgres would gather a row of any size before it said a word. */
  private meter(): (bytes: Buffer) => void {
    let total = 0;
    const refuse = (detail: string): void =>
      this.abort.abort(new SqlError('54000', 'the result is too large', { detail }));
    return ({ length }) => {
      total += length;
      this.heldBytes += length;
      if (total > this.maxBytes) refuse(`Tidbit's http-query-max-result is ${this.maxBytes} bytes.`);
      if (this.heldBytes > MAX_HELD_BYTES) {
        refuse(`A row, or the first ${FIRST_ROWS} together, may have ${MAX_HELD_BYTES} bytes.`);
      }
    };
  }
}
