#!/usr/bin/env node
import { readFileSync } from 'node:fs';
import { Command } from 'commander';
import { asset } from '../assets.js';
import { ConfigError } from '../config/config-error.js';
import { adviseCommand } from './advise.js';
import { checkpointCommand } from './checkpoint.js';
import { configCommand } from './config.js';
import { doctorCommand } from './doctor.js';
import { gridCommand } from './grid.js';
import { serveCommand } from './serve.js';
import { statusCommand } from './status.js';
import { synonymsCommand } from './synonyms.js';
import { uninstallCommand } from './uninstall.js';
import { verifyCommand } from './verify.js';

const COMMANDS = [
  serveCommand,
  statusCommand,
  checkpointCommand,
  adviseCommand,
  doctorCommand,
  verifyCommand,
  configCommand,
  synonymsCommand,
  gridCommand,
  uninstallCommand,
];

const manifest = JSON.parse(readFileSync(asset('package.json'), 'utf8')) as { version: string; description: string };
const program = new Command('tidbit')
  .description(manifest.description)
  .version(manifest.version)
  .showHelpAfterError('Add --help for usage.')
  .addHelpText(
    'after',
    `
Example:
  tidbit serve --upstream postgres://owner@localhost/shop
  psql -h 127.0.0.1 -p 6543 shop -c 'CREATE INDEX orders_bits ON orders USING tidbit (status, country, total)'`,
  );
for (const command of COMMANDS) program.addCommand(command().copyInheritedSettings(program));

try {
  await program.parseAsync();
} catch (error) {
  console.error('tidbit:', error instanceof ConfigError ? error.message : error);
  process.exitCode = 1;
}
