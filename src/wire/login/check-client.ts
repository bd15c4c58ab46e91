import { timingSafeEqual } from 'node:crypto';
import { protocolViolation, SqlError } from '../sql-error.js';
import {
  Auth,
  decodeSaslInitialResponse,
  decodeSaslResponse,
  encodeAuthRequest,
  encodeSaslRequest,
  readAnswer,
} from './auth-messages.js';
import type { LoginStream } from './login-stream.js';
import * as scram from './scram.js';

const CLIENT_FIRST = /^(n,,|y,,|p=tls-server-end-point,,)(n=[^,]*,r=([!-+\--~]+)(?:,.*)?)$/s;
const CLIENT_FINAL = /^(c=([^,]*),r=([^,]*)(?:,.*)?),p=([\w+/]{43}=)$/s;

/**
 * Plays the server in a SCRAM exchange, bound to `certificate` if the client can do that. A valid proof reveals the
 * ClientKey, with which the proxy can then log in as that user.
 */
export async function checkClient(
  client: LoginStream,
  user: string,
  secret: scram.ScramSecret,
  certificate?: Buffer,
): Promise<scram.ScramKeys> {
  const hash = scram.certificateHash(certificate);
  client.write(encodeSaslRequest(hash ? [scram.SCRAM_PLUS, scram.SCRAM] : [scram.SCRAM]));

  const { mechanism, text } = decodeSaslInitialResponse(await readAnswer(client));
  const [, header, clientFirst, clientNonce] = match(CLIENT_FIRST, text);
  const bound = header === scram.BINDING_HEADER;
  if (mechanism !== (bound ? scram.SCRAM_PLUS : scram.SCRAM) || (bound && !hash)) {
    throw protocolViolation('client selected an invalid SASL authentication mechanism');
  }
  if (header === 'y,,' && hash) {
    throw new SqlError('28000', 'SCRAM channel binding negotiation error', {
      detail: 'The client supports channel binding but did not see that Tidbit offered it.',
    });
  }

  const nonce = clientNonce + scram.nonce();
  const serverFirst = `r=${nonce},s=${secret.salt.toString('base64')},i=${secret.iterations}`;
  client.write(encodeAuthRequest(Auth.SaslContinue, serverFirst));

  const [, clientFinal, binding, echo, proof] = match(CLIENT_FINAL, decodeSaslResponse(await readAnswer(client)));
  if (echo !== nonce) throw protocolViolation('invalid SCRAM response', 'Nonce does not match.');
  if (binding !== scram.bindingAttribute(header, hash)) {
    throw new SqlError('28000', 'SCRAM channel binding check failed', {
      detail: "The client saw a certificate other than Tidbit's.",
    });
  }

  const exchange = `${clientFirst},${serverFirst},${clientFinal}`;
  const clientKey = scram.mask(Buffer.from(proof, 'base64'), secret, exchange);
  if (!timingSafeEqual(scram.sha256(clientKey), secret.storedKey)) {
    throw new SqlError('28P01', `password authentication failed for user "${user}"`);
  }
  client.write(encodeAuthRequest(Auth.SaslFinal, `v=${scram.hmac(secret.serverKey, exchange).toString('base64')}`));
  return { ...secret, clientKey };
}

function match(pattern: RegExp, text: string): string[] {
  const parts = pattern.exec(text);
  if (!parts) throw protocolViolation('malformed SCRAM message');
  return parts;
}
