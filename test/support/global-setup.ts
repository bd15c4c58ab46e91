import type { TestProject } from 'vitest/node';
import { startPostgres } from './postgres.js';

declare module 'vitest' {
  interface ProvidedContext {
    /** The server that all test files share, each in a database of its own. */
    postgres: { port: number; version: number; directory: string };
  }
}

export default async function setup(project: TestProject): Promise<() => Promise<void>> {
  const server = await startPostgres();
  project.provide('postgres', { port: server.port, version: server.version, directory: server.directory });
  return () => server.destroy();
}
