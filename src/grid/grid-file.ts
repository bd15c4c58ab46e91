/** The TOML file that describes a grid. docs/topologies.md gives its keys. */
import { parse, TomlError } from 'smol-toml';
import { z } from 'zod';
import { at, ConfigError } from '../config/config-error.js';
import { connectionString, type Parameters } from '../config/connection-string.js';
import { readTextFile } from '../config/text-file.js';
import { integer } from '../config/value-types.js';
import { parseGridTable } from './grid-table.js';
import type { Bound, Grid, GridNode, GridTable, Strategy } from './grid.js';

/** Postgres would cut a longer name short. */
const MAX_NAME_BYTES = 63;

const text = z
  .string({ error: ({ input }) => (input === undefined ? 'missing' : 'expected text in quotes') })
  .refine((value) => !value.includes('\0'), 'text cannot hold the character U+0000');
const name = text.refine((value) => value !== '', 'a name cannot be empty');

/** TOML's own floats and times would lose digits. */
const value = z.union([text, z.bigint(), z.boolean()]);
const values = z
  .union([value, z.array(value).min(1, 'expected at least one value')], {
    error: 'expected text, whole numbers or booleans; put dates and fractions in quotes',
  })
  .transform((given) => [given].flat().map(String));

const nodeSchema = z.strictObject({
  name,
  url: text,
  schema: name.optional(),
  table: name.optional(),
  values: values.optional(),
  from: values.optional(),
  to: values.optional(),
  default: z.literal(true, 'expected true').optional(),
});

const NO_NODES = 'expected one [[node]] for each node';
const fileSchema = z.strictObject({
  version: z.literal(1n, 'this Tidbit reads version 1 only').optional(),
  create: text,
  node: z.array(nodeSchema, NO_NODES).min(1, NO_NODES),
});

type NodeEntry = z.infer<typeof nodeSchema>;

const BOUND_KEYS: Record<Strategy, (keyof NodeEntry)[]> = {
  hash: [],
  list: ['values', 'default'],
  range: ['from', 'to', 'default'],
};

export function readGrid(path: string): Promise<Grid> {
  return parseGrid(readTextFile(path), path);
}

/** @param place what errors call the text */
export async function parseGrid(toml: string, place: string): Promise<Grid> {
  const { create, node: entries } = parseFile(toml, place);
  const table = await parseGridTable(create).catch((error: unknown) => {
    throw error instanceof ConfigError ? new ConfigError(`${place}: create: ${error.message}`) : error;
  });
  const nodes: GridNode[] = [];
  for (const [position, entry] of entries.entries()) {
    at(`${place}: node ${position + 1}`, () => {
      const node: GridNode = {
        name: entry.name,
        partition: `${table.name}_${entry.name}`,
        connection: at('url', () => connectionOf(entry.url)),
        remote: { schema: entry.schema ?? table.schema ?? 'public', table: entry.table ?? table.name },
        bound: boundOf(entry, table, position, entries.length),
      };
      checkNode(node, nodes);
      nodes.push(node);
    });
  }
  return { table, nodes };
}

function parseFile(toml: string, place: string): z.infer<typeof fileSchema> {
  try {
    return fileSchema.parse(parse(toml, { integersAsBigInt: true }));
  } catch (error) {
    // The lines after the first quote the file, which may hold a password.
    if (error instanceof TomlError)
      throw new ConfigError(`${place} line ${error.line}: ${error.message.split('\n')[0]}`);
    if (!(error instanceof z.ZodError)) throw error;
    // A misspelt key is also a missing one, and the spelling is the better clue.
    const issue = error.issues.find(({ code }) => code === 'unrecognized_keys') ?? error.issues[0];
    const path = issue.path.map((key) => (typeof key === 'number' ? ` ${key + 1}` : `: ${String(key)}`)).join('');
    const message = issue.code === 'unrecognized_keys' ? `unknown key "${issue.keys[0]}"` : issue.message;
    throw new ConfigError(`${place}${path}: ${message}`);
  }
}

function connectionOf(url: string): Parameters {
  const connection = connectionString.parse(url, '.');
  if (connection.password) throw new ConfigError('leave out the password: the DDL has a placeholder for it');
  // The defaults would be the coordinator's, and port 5432 would quietly go past Tidbit.
  const missing = (['host', 'port', 'dbname'] as const).find((parameter) => !connection[parameter]);
  if (missing && !connection.service) {
    throw new ConfigError(`${missing} is missing: expected postgres://USER@HOST:PORT/DATABASE of the node's Tidbit`);
  }
  if (connection.host?.includes(',')) throw new ConfigError('only one host is supported');
  const { port } = connection;
  if (port) at('port', () => integer(1, 65535).parse(port, '.'));
  return connection;
}

function boundOf(entry: NodeEntry, { strategy, keyLength }: GridTable, position: number, count: number): Bound {
  const given = (['values', 'from', 'to', 'default'] as const).filter((key) => entry[key] !== undefined);
  const misplaced = given.find((key) => !BOUND_KEYS[strategy].includes(key));
  if (misplaced) throw new ConfigError(`${misplaced} does not go with ${strategy} partitioning`);
  if (strategy === 'hash') return { kind: 'hash', modulus: count, remainder: position };
  if (given.length === 0) throw new ConfigError(`${strategy} partitioning needs ${BOUND_KEYS[strategy].join(' or ')}`);
  if (entry.default) {
    if (given.length > 1) throw new ConfigError(`${given[0]} does not go with default`);
    return { kind: 'default' };
  }
  if (entry.values) return { kind: 'list', values: entry.values };

  const { from, to } = entry;
  if ([from, to].some((end) => end && end.length !== keyLength)) {
    throw new ConfigError(`from and to need one value for each column of the partition key, which has ${keyLength}`);
  }
  return { kind: 'range', from, to };
}

/** Overlapping bounds are left to Postgres, which knows the key's type. */
function checkNode(node: GridNode, earlier: readonly GridNode[]): void {
  if (Buffer.byteLength(node.partition) > MAX_NAME_BYTES) {
    throw new ConfigError(`the partition's name "${node.partition}" is longer than ${MAX_NAME_BYTES} bytes`);
  }
  for (const [position, other] of earlier.entries()) {
    const clash = clashOf(node, other);
    if (clash) throw new ConfigError(`node ${position + 1} ${clash}`);
  }
}

function clashOf(a: GridNode, b: GridNode): string | undefined {
  const source = ({ connection: { service, host, port, dbname }, remote }: GridNode): string =>
    JSON.stringify([service, host, port, dbname, remote]);
  if (a.name === b.name) return 'has the same name';
  if (a.bound.kind === 'default' && b.bound.kind === 'default') return 'is the default already';
  return source(a) === source(b) ? 'is the same table, whose rows would count twice' : undefined;
}
