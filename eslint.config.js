import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import ts from 'typescript-eslint';

/** Imports run one way: each layer lists the folders of `src` that it must not know. */
const OUTER = ['server', 'cli', 'monitor', 'advisor', 'verify', 'drill-down', 'synonyms', 'query-api', 'grid'];
const FORBIDDEN_IMPORTS = {
  wire: ['engine', 'types', 'spoof', 'agent', 'router', ...OUTER],
  engine: ['wire', 'types', 'spoof', 'agent', 'router', ...OUTER],
  types: ['wire', 'spoof', 'agent', 'router', ...OUTER],
  spoof: ['wire', 'agent', 'router', ...OUTER],
  agent: ['router', ...OUTER],
  router: OUTER,
};

export default defineConfig(
  { ignores: ['dist'] },
  js.configs.recommended,
  ts.configs.recommended,
  {
    files: ['src/**/*.ts'],
    extends: [ts.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/switch-exhaustiveness-check': ['error', { considerDefaultExhaustiveForUnions: true }],
      eqeqeq: 'error',
    },
  },
  Object.entries(FORBIDDEN_IMPORTS).map(([layer, folders]) => ({
    files: [`src/${layer}/**/*.ts`],
    rules: { 'no-restricted-imports': ['error', { patterns: folders.map((folder) => `**/${folder}/**`) }] },
  })),
);
