import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { queryOnce } from '../../test/support/client.js';
import { startProxy } from '../../test/support/proxy.js';
import { until } from '../../test/support/until.js';
import { step } from '../lab/progress.js';
import { median } from '../lab/statistics.js';
import { atLeast } from '../report/figure.js';
import { setQueryTable } from '../workloads/set-query-table.js';
import type { Section } from './section.js';

/** Rows that are written between the checkpoint and each start. */
const WRITES = 1000;

/** Starts a second proxy on the indexed table: once with an empty data directory, and then with its checkpoint. */
export const restart: Section = {
  name: 'restart',
  async run({ lab, rows }) {
    const site = await lab.site(setQueryTable(rows));
    await site.proxy();
    const direct = await site.direct();
    const { table } = site.dataset;
    const dataDir = join(lab.postgres.directory, 'checkpoints');
    const facets = `SELECT k10, count(*) FROM ${table} WHERE k2 = 1 GROUP BY 1 ORDER BY 1`;

    /** The milliseconds until the index is ready: of the agent's work on it, and from the start of the process. */
    const start = async (fromCheckpoint: boolean): Promise<{ index: number; process: number }> => {
      const began = performance.now();
      const proxy = await startProxy({ upstream: site.url(), args: ['--data-dir', dataDir] });
      try {
        const find = (message: string) => proxy.logs.find(({ msg }) => msg === message);
        const ready = await until(() => find('index ready'), { timeout: 600_000 });
        const process = performance.now() - began;
        if (fromCheckpoint !== !find('building index')) throw new Error('the checkpoint was not loaded as expected');
        const [got, want] = [await queryOnce(proxy.url(), facets), await direct.query(facets)];
        if (JSON.stringify(got.rows) !== JSON.stringify(want.rows)) throw new Error(`wrong answer to ${facets}`);
        return { index: ready.ms as number, process };
      } finally {
        await proxy.stop();
      }
    };

    const built = await step('Starting without a checkpoint', () => start(false));
    const loads: (typeof built)[] = [];
    await step('Starting from a checkpoint', async () => {
      for (let round = 0; round < 3; round++) {
        await direct.query(`UPDATE ${table} SET k2 = k2
          WHERE ctid = ANY (ARRAY(SELECT ctid FROM ${table} LIMIT ${WRITES}))`);
        loads.push(await start(true));
      }
    });
    // The other sections run without checkpoints, whose rows would keep their marks from being pruned.
    await direct.query('DELETE FROM tidbit.generation WHERE proxy IS NULL');
    rmSync(dataDir, { recursive: true });

    const [index, process] = [median(loads.map((load) => load.index)), median(loads.map((load) => load.process))];
    return [
      {
        work: 'Load a checkpoint and catch up',
        unit: 'ms',
        values: { tidbit: index },
        scores: [atLeast(5, built.index / index, '× a build')],
      },
      {
        work: 'Restart, with the start of the process',
        unit: 'ms',
        values: { tidbit: process },
        scores: [atLeast(undefined, built.process / process, '× one that builds')],
      },
    ];
  },
};
