import { request as plainRequest, type IncomingMessage } from 'node:http';
import { request as secureRequest } from 'node:https';

export const API_ARGS = ['--http', '127.0.0.1:0', '--http-query'];

export interface Call {
  /** `role:password`. */
  auth?: string;
  headers?: Record<string, string>;
  /** Makes it HTTPS. */
  ca?: string;
  signal?: AbortSignal;
}

/** Resolves once the response has started. A string is sent as it is. */
export function open(port: number | undefined, body: object | string, call: Call = {}): Promise<IncomingMessage> {
  const headers = { 'content-type': 'application/json', ...call.headers };
  const options = { host: '127.0.0.1', port, path: '/query', method: 'POST', auth: 'postgres:', ...call, headers };
  return new Promise((resolve, reject) =>
    (call.ca ? secureRequest : plainRequest)(options, resolve)
      .on('error', reject)
      .end(typeof body === 'string' ? body : JSON.stringify(body)),
  );
}

export async function read(response: IncomingMessage) {
  let text = '';
  response.setEncoding('utf8').on('data', (chunk) => (text += chunk));
  await new Promise((resolve) => response.on('error', () => {}).once('close', resolve));
  const { statusCode: status, headers, complete } = response;
  const json = complete && headers['content-type']?.includes('json') ? JSON.parse(text) : {};
  return { status, headers, complete, text, rows: json.rows, columns: json.columns, ...json.error };
}

export async function post(...args: Parameters<typeof open>) {
  return read(await open(...args));
}
