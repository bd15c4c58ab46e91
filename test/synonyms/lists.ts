import { execFile } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { readSynonymFile } from '../../src/synonyms/synonym-file.js';
import { SynonymStore } from '../../src/synonyms/synonym-store.js';
import { useDirectory } from '../login/front-door.js';
import { CLI } from '../support/proxy.js';

/** Call at the top of a test file. */
export function useListFile() {
  const directory = useDirectory();
  const save = (content: string | Buffer) => {
    writeFileSync(join(directory, 'synonyms.tsv'), content);
    return join(directory, 'synonyms.tsv');
  };
  return {
    save,
    load: (url: string, content: string) => {
      const entries = readSynonymFile(save(content));
      return SynonymStore.use({ connectionString: url }, (store) => store.load(entries));
    },
    /** Runs the command in the file's directory. */
    tidbit: (url: string, ...args: string[]) =>
      new Promise<{ code: unknown; out: string; err: string }>((resolve) =>
        execFile(
          process.execPath,
          [CLI, ...args],
          { cwd: directory, env: { TIDBIT_UPSTREAM: url } },
          (error, out, err) => resolve({ code: error?.code ?? 0, out, err }),
        ),
      ),
  };
}
