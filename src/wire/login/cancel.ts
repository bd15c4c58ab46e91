import { once } from 'node:events';
import { dial, encryptionAttempts, type ServerAddress } from './server-address.js';

/** Sends a cancel request on, and waits until the server hangs up, which means that it has acted on it. */
export async function forwardCancel(
  packet: Buffer,
  address: ServerAddress,
  signal: AbortSignal,
  /** How the connection to be cancelled was made, if that is known. */
  { ip, encrypted = encryptionAttempts(address)[0] }: { ip?: string; encrypted?: boolean } = {},
): Promise<void> {
  const server = await dial(address, encrypted, signal, ip);
  server.write(packet);
  // The server hangs up without ending TLS properly, so an error here is as good as a close.
  await once(server.socket, 'close').catch(() => {});
}
