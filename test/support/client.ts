import pg from 'pg';

/** Leaves every value as the text that the server sent. */
export const RAW_TEXT = { getTypeParser: () => (text: string) => text } as pg.CustomTypesConfig;

/** A connected client with raw text values. If its connection is cut, its next query fails, not the process. */
export async function connect(url: string, config: pg.ClientConfig = {}): Promise<pg.Client> {
  const client = new pg.Client({ connectionString: url, types: RAW_TEXT, ssl: false, ...config });
  client.on('error', () => {});
  await client.connect();
  return client;
}

/** Runs one statement on a connection of its own. */
export async function queryOnce(url: string, sql: string): Promise<pg.QueryResult> {
  const client = await connect(url);
  try {
    return await client.query(sql);
  } finally {
    await client.end();
  }
}

/** The row of `SHOW tidbit.last`. */
export interface LastStatement {
  route: 'pass' | 'rows' | 'aggregate';
  class: string | null;
  reason: string | null;
  hits: string | null;
  engine_ms: string | null;
}

export async function lastStatement(client: pg.Client): Promise<LastStatement> {
  return (await client.query<LastStatement>('SHOW tidbit.last')).rows[0];
}

export type Outcome =
  | { tag: [string, number | null]; fields: object[]; rows: string[] }
  | { error: { code?: string; message: string; position?: string } };

/** All that a client can see of a statement. Rows are sorted unless the SQL has ORDER BY. */
export async function outcome(client: pg.Client, query: pg.QueryConfig): Promise<Outcome> {
  try {
    const result = await client.query({ ...query, rowMode: 'array' });
    const rows = result.rows.map((row) => JSON.stringify(row));
    if (!/order\s+by/i.test(query.text)) rows.sort();
    return { tag: [result.command, result.rowCount], fields: result.fields.map((field) => ({ ...field })), rows };
  } catch (error) {
    if (!(error instanceof pg.DatabaseError)) throw error;
    return { error: { code: error.code, message: error.message, position: error.position } };
  }
}
