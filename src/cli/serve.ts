import type { Command } from 'commander';
import { createLogger } from '../server/logger.js';
import { describeFailure } from '../wire/login/server-address.js';
import { configOf, configuredCommand } from './configured-command.js';

export function serveCommand(): Command {
  return configuredCommand('serve')
    .summary('run the proxy')
    .description('Run the proxy. SIGTERM or SIGINT drains it, and SIGHUP reloads the certificate and the auth file.')
    .action((_flags, command: Command) => serve(command));
}

async function serve(command: Command): Promise<void> {
  const config = configOf(command);
  const logger = createLogger(config.settings.logLevel);
  // Other commands have no use for the engine and the SQL parser, which take a while to load.
  const { TidbitServer } = await import('../server/tidbit-server.js');
  const stop = stopSignal();
  const starting = TidbitServer.start(config, logger);
  process.on('SIGHUP', () => {
    starting
      .then((server) => server.reload())
      .then(() => logger.info('reloaded'))
      .catch((error: unknown) => logger.error({ reason: describeFailure(error) }, 'could not reload'));
  });

  const server = await starting;
  logger.info({ signal: await stop }, 'shutting down');
  await server.close();
  logger.info('stopped');
}

/** Resolves at the first request to stop. A second one ends the process at once. */
function stopSignal(): Promise<NodeJS.Signals> {
  let firstAt: number | undefined;
  return new Promise((resolve) => {
    const onSignal = (signal: NodeJS.Signals): void => {
      firstAt ??= Date.now();
      // One Ctrl-C can arrive twice: from the terminal, and passed on by npm.
      if (Date.now() - firstAt > 500) process.exit(1);
      resolve(signal);
    };
    process.on('SIGTERM', onSignal).on('SIGINT', onSignal);
  });
}
