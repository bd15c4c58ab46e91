import { isUtf8 } from 'node:buffer';
import type { IncomingMessage } from 'node:http';
import type { TLSSocket } from 'node:tls';
import { isLoopback, type Origin } from '../wire/login/access.js';
import { SqlError } from '../wire/sql-error.js';
import { HttpError } from './failure.js';

/** Who a request claims to be from. The login decides whether that is true. */
export interface Caller {
  user: string;
  password: string;
  origin: Origin;
}

/** Throws for a request that must not get as far as a login. */
export function callerOf({ headers, socket }: IncomingMessage, requireTls: boolean): Caller {
  // Browsers name an origin in every POST. This server has no page that calls the API, and one that seems to be its
  // own may have pointed its name here.
  if (headers.origin !== undefined) throw new HttpError(403, '28000', 'web pages may not call the query API');

  const local = isLoopback(socket.remoteAddress);
  if (!(socket as TLSSocket).encrypted && (requireTls || !local)) {
    throw new HttpError(403, '28000', 'the query API accepts only encrypted connections', { hint: 'Set http-tls.' });
  }

  const [, encoded = ''] = /^basic +([\w+/]+=*)$/i.exec(headers.authorization ?? '') ?? [];
  const bytes = Buffer.from(encoded, 'base64');
  // A zero byte would end the name early, and make start-up parameters of the rest.
  const [, user, password] = /^([^:\0]+):([^\0]*)$/.exec(bytes.toString(isUtf8(bytes) ? 'utf8' : 'latin1')) ?? [];
  if (user === undefined) throw new SqlError('28000', 'log in as a Postgres role, with Basic authentication');

  // A reverse proxy on this machine makes every caller look local.
  const forwarded = ['forwarded', 'x-forwarded-for', 'x-real-ip'].some((name) => name in headers);
  return { user, password, origin: local && !forwarded ? 'loopback' : 'remote' };
}
