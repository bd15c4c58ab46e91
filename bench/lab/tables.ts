import { createReadStream, statSync } from 'node:fs';
import { pipeline } from 'node:stream/promises';
import type pg from 'pg';
import { from as copyFrom } from 'pg-copy-streams';
import type { Dataset } from '../workloads/workload.js';
import type { Update } from './progress.js';
import { timed } from './statistics.js';

export function columnDefinitions({ columns }: Dataset): string[] {
  return Object.entries(columns).map(([name, type]) => `${name} ${type} NOT NULL`);
}

/** The comment is written last, so an interrupted load does not count. */
export async function isLoaded(client: pg.Client, table: string): Promise<boolean> {
  const { rows } = await client.query(`SELECT obj_description(to_regclass($1), 'pg_class') AS comment`, [table]);
  return rows[0].comment === 'loaded';
}

/** Loads a table with only a primary key, vacuumed and analysed. */
export async function loadTable(
  client: pg.Client,
  table: string,
  dataset: Dataset,
  csv: string,
  update: Update,
): Promise<void> {
  const definitions = [...columnDefinitions(dataset), ...dataset.filler].join(', ');
  await client.query(`BEGIN; DROP TABLE IF EXISTS ${table}; CREATE TABLE ${table} (${definitions})`);
  const { size } = statSync(csv);
  const input = createReadStream(csv, { highWaterMark: 1 << 20 }).on('data', () => update(input.bytesRead / size));
  const columns = Object.keys(dataset.columns).join(', ');
  await pipeline(input, client.query(copyFrom(`COPY ${table} (${columns}) FROM STDIN (FORMAT csv, FREEZE)`)));
  update('primary key');
  await client.query(`ALTER TABLE ${table} ADD PRIMARY KEY (${dataset.key}); COMMIT`);
  update('VACUUM ANALYZE');
  await client.query(`VACUUM ANALYZE ${table}`);
  await client.query(`COMMENT ON TABLE ${table} IS 'loaded'`);
}

/** The B-trees that a table needs besides its primary key, by name. */
export function btreesOf({ table, columns, key, keywords }: Dataset): Map<string, string> {
  const names = Object.keys(columns).filter((column) => column !== key && column !== keywords?.text);
  return new Map([...names, ...(keywords ? [keywords.vector] : [])].map((column) => [`${table}_${column}`, column]));
}

/** Builds a B-tree on every column of the table in the schema `btree`, and returns the milliseconds. */
export async function buildBtrees(client: pg.Client, dataset: Dataset, update: Update): Promise<number> {
  const btrees = [...btreesOf(dataset)];
  await client.query(`DROP INDEX IF EXISTS ${btrees.map(([name]) => `btree.${name}`).join(', ')}`);
  return timed(async () => {
    for (const [done, [name, column]] of btrees.entries()) {
      update(done / btrees.length);
      const method = column === dataset.keywords?.vector ? 'gin' : 'btree';
      await client.query(`CREATE INDEX ${name} ON btree.${dataset.table} USING ${method} (${column})`);
    }
  });
}

export async function hasBtrees(client: pg.Client, dataset: Dataset): Promise<boolean> {
  const sql = `SELECT count(*) FROM pg_indexes WHERE schemaname = 'btree' AND indexname = ANY($1)`;
  const names = [...btreesOf(dataset).keys()];
  return Number((await client.query(sql, [names])).rows[0].count) === names.length;
}

/** Reads a table and its indexes into `shared_buffers`, which a sequential scan of a large table would not do. */
export async function prewarm(client: pg.Client, table: string): Promise<void> {
  await client.query('CREATE EXTENSION IF NOT EXISTS pg_prewarm SCHEMA public');
  await client.query('SELECT public.pg_prewarm($1)', [table]);
  await client.query('SELECT public.pg_prewarm(indexrelid) FROM pg_index WHERE indrelid = $1::regclass', [table]);
}
