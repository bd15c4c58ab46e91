/** The server's authentication requests, and the client's answers to them. */
import { MessageReader } from '../message-reader.js';
import { MessageWriter } from '../message-writer.js';
import { Backend, Frontend, HEADER_BYTES } from '../protocol.js';
import { protocolViolation } from '../sql-error.js';
import type { LoginStream } from './login-stream.js';

export const Auth = { Ok: 0, Cleartext: 3, Md5: 5, Sasl: 10, SaslContinue: 11, SaslFinal: 12 } as const;

/** The server's own limit on a password or token. */
const MAX_ANSWER_BYTES = 65_539;

export interface AuthRequest {
  code: number;
  data: Buffer;
}

export function encodeAuthRequest(code: number, data: Buffer | string = ''): Buffer {
  return new MessageWriter().begin(Backend.Authentication).int32(code).bytes(data).end().take();
}

export function encodeSaslRequest(mechanisms: string[]): Buffer {
  return encodeAuthRequest(Auth.Sasl, [...mechanisms, '', ''].join('\0'));
}

export function mechanismsOf({ code, data }: AuthRequest): string[] {
  return code === Auth.Sasl ? data.toString('latin1').split('\0').filter(Boolean) : [];
}

/** The client's next message, which must answer an authentication request. */
export async function readAnswer(client: LoginStream): Promise<Buffer> {
  const [type] = await client.peek(1);
  if (type !== Frontend.PasswordMessage) {
    throw protocolViolation(`expected password response, got message type ${type}`);
  }
  return client.readMessage(MAX_ANSWER_BYTES);
}

export function decodeSaslInitialResponse(message: Buffer): { mechanism: string; text: string } {
  const reader = new MessageReader(message);
  const response = { mechanism: reader.string(), text: reader.value()?.toString('latin1') ?? '' };
  reader.finish();
  return response;
}

export function decodeSaslResponse(message: Buffer): string {
  return message.toString('latin1', HEADER_BYTES);
}

/** Passwords are bytes in the client's encoding, which pg-protocol's strings could not carry. */
export function decodePassword(message: Buffer): Buffer {
  const reader = new MessageReader(message);
  const password = Buffer.from(reader.string(), 'latin1');
  reader.finish();
  return password;
}

export function encodePassword(password: Buffer): Buffer {
  return new MessageWriter().begin(Frontend.PasswordMessage).bytes(password).byte(0).end().take();
}
