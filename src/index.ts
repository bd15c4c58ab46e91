/** Starts and stops the proxy inside another Node.js program. */
import type { Logger } from 'pino';
import { loadConfig } from './config/config.js';
import type { SettingName, Settings } from './config/settings.js';
import { objectSource } from './config/source.js';
import { createLogger } from './server/logger.js';
import { TidbitServer } from './server/tidbit-server.js';
import type { ListenAddress } from './wire/login/bind.js';

export { ConfigError } from './config/config-error.js';
export type { ListenAddress };

/** A setting as it would be written in the file, where sizes and times have units: `'2GB'`, `'50ms'`. */
type Written<T> = T extends boolean | undefined
  ? T
  : T extends string
    ? T
    : T extends number
      ? number | string
      : T extends unknown[]
        ? string | string[]
        : string;

type WrittenSettings = { [Name in SettingName]?: Written<Settings[Name]> };

/** These take the place of flags: the environment and the file supply what they leave out. */
export interface TidbitOptions extends WrittenSettings {
  /** The path of a TOML file. */
  config?: string;
  /** By the name that clients use. */
  databases?: Record<string, { upstream: string; primary?: string; tables?: string[] }>;
  /** Takes the place of the log on standard output. */
  logger?: Logger;
}

export interface Tidbit {
  /** The first TCP port, if there is one. */
  readonly port: number | undefined;
  /** The port of the dashboard, with the option `http`. */
  readonly httpPort: number | undefined;
  readonly addresses: readonly ListenAddress[];
  /** Reads the certificate, its key and the auth file again. If that throws, the old ones stay in force. */
  reload(): void;
  /** Lets transactions finish for at most `shutdownTimeout`, and stops. */
  close(): Promise<void>;
}

/** Resolves once the proxy listens. A wrong setting rejects with a `ConfigError`. */
export async function startTidbit({ config: file, logger, ...options }: TidbitOptions = {}): Promise<Tidbit> {
  const config = loadConfig(
    objectSource(options, (path) => `option ${path.join('.')}`),
    file,
  );
  return TidbitServer.start(config, logger ?? createLogger(config.settings.logLevel));
}
