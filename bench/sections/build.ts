import { atLeast, atMost } from '../report/figure.js';
import { setQueryTable } from '../workloads/set-query-table.js';
import type { Section } from './section.js';

/** It follows the families of queries, so that the process has done some work by the time it is weighed. */
export const build: Section = {
  name: 'build',
  async run({ lab, rows }) {
    const site = await lab.site(setQueryTable(rows));
    const client = await site.direct('btree');
    if (site.buildTimes.btree === undefined) await site.buildBtrees(client);
    const btreeBytes = Number((await client.query(`SELECT pg_indexes_size('bench') AS bytes`)).rows[0].bytes);
    const { index, resident } = await site.memory();
    const { btree, tidbit } = site.buildTimes;
    return [
      { work: 'Build', unit: 'ms', values: { btree, tidbit }, scores: [atLeast(3, btree! / tidbit!, '× B-trees')] },
      {
        work: 'Index size',
        unit: 'bytes',
        values: { btree: btreeBytes, tidbit: index },
        scores: [atLeast(3, btreeBytes / index, '× smaller')],
      },
      {
        work: 'Resident size of the proxy',
        unit: 'bytes',
        values: { tidbit: resident },
        scores: [atMost(1, resident / (2 * index + 200e6), '× (2 index + 200 MB)')],
      },
    ];
  },
};
