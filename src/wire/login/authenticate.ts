import { TLSSocket } from 'node:tls';
import { SqlError } from '../sql-error.js';
import { checkPasswordless, type Access, type Origin } from './access.js';
import {
  Auth,
  decodePassword,
  decodeSaslInitialResponse,
  encodeAuthRequest,
  encodeSaslRequest,
  mechanismsOf,
  readAnswer,
  type AuthRequest,
} from './auth-messages.js';
import { checkClient } from './check-client.js';
import { logInAs } from './log-in-as.js';
import type { LoginStream } from './login-stream.js';
import { SCRAM_PLUS } from './scram.js';
import type { ServerAddress } from './server-address.js';
import type { ServerLink } from './server-link.js';

export interface Attempt {
  client: LoginStream;
  origin: Origin;
  user: string;
  access: Access;
  address: ServerAddress;
  link: ServerLink;
}

/** Goes from the server's first request to its AuthenticationOk, which the client has yet to be sent. */
export async function authenticate(attempt: Attempt, request: AuthRequest): Promise<void> {
  const { client, user, access, link } = attempt;
  const certificate = client.socket instanceof TLSSocket ? access.tls?.certificate : undefined;

  const known = access.users.get(user);
  if (known) {
    const keys = await checkClient(client, user, await known.secret(), certificate);
    return logInAs(link, request, user, known.password ?? keys);
  }
  if (request.code === Auth.Ok) return checkPasswordless(access, attempt.origin, attempt.address, user);

  // Channel binding proves that client and server see the same certificate, so it survives the relay only if they do.
  const mechanisms = mechanismsOf(request);
  if (!mechanisms.includes(SCRAM_PLUS) || (certificate && link.certificate?.equals(certificate))) {
    return relay(client, link, request);
  }
  if (certificate && access.askPassword) {
    client.write(encodeAuthRequest(Auth.Cleartext));
    return logInAs(link, request, user, decodePassword(await readAnswer(client)));
  }

  client.write(encodeSaslRequest(mechanisms.filter((mechanism) => mechanism !== SCRAM_PLUS)));
  const answer = await readAnswer(client);
  // `y` says "I could bind, but you cannot". The server, which can, would take that for an attack, and the proof
  // covers the letter.
  if (decodeSaslInitialResponse(answer).text.startsWith('y,')) {
    throw new SqlError('28000', 'SCRAM channel binding cannot be relayed', {
      detail: 'Tidbit and the server have different TLS certificates, and the client supports channel binding.',
      hint: `Connect with channel_binding=disable, list user "${user}" in Tidbit's auth-file, or turn on ask-password.`,
    });
  }
  link.stream.write(answer);
  return relay(client, link, await link.readRequest());
}

async function relay(client: LoginStream, link: ServerLink, first: AuthRequest): Promise<void> {
  for (let request = first; request.code !== Auth.Ok; request = await link.readRequest()) {
    client.write(encodeAuthRequest(request.code, request.data));
    if (request.code === Auth.SaslFinal) continue;
    // The server may speak first: when it tires of waiting, or after the last token of GSSAPI, which has no answer.
    const speaker = await Promise.race([link.stream, client].map((stream) => stream.peek(1).then(() => stream)));
    if (speaker === client) link.stream.write(await readAnswer(client));
  }
}
