import { availableParallelism } from 'node:os';
import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    // These need system packages, and have their own command: `npm run test:system`.
    exclude: ['test/system/**'],
    globalSetup: 'test/support/global-setup.ts',
    // Tests spend much of their time waiting for servers, so even two cores are best used by three at a time.
    maxWorkers: Math.max(availableParallelism() - 1, 3),
    // Generous, since a time-out only has to catch a hang: tests wait for conditions and never measure speed.
    testTimeout: 60_000,
    hookTimeout: 60_000,
  },
});
