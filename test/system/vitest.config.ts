import { defineConfig } from 'vitest/config';
import base from '../../vitest.config.js';

export default defineConfig({
  // Two files at a time even on two cores, since much of the time is spent waiting for processes to start.
  test: { ...base.test, include: ['test/system/*.test.ts'], exclude: [], maxWorkers: 2 },
});
