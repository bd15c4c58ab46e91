import { Command } from 'commander';

const EXAMPLE = `
Example of a file:
  create = "CREATE TABLE orders (id bigint, region text, total numeric) PARTITION BY LIST (region)"

  [[node]]
  name = "east"
  url = "postgres://app@east.internal:6543/shop"
  values = ["fr", "de"]

  [[node]]
  name = "west"
  url = "postgres://app@west.internal:6543/shop"
  default = true

With RANGE, a node takes "from" and "to". With HASH, the nodes get their remainders in order.`;

export function gridCommand(): Command {
  return new Command('grid')
    .summary("print the DDL for a grid's coordinator")
    .description('Print the DDL that joins several nodes into one table with postgres_fdw. It connects to nothing.')
    .argument('<file>', 'a TOML file with the table and its nodes')
    .addHelpText('after', EXAMPLE)
    .action(async (file: string) => {
      const { readGrid } = await import('../grid/grid-file.js');
      const { coordinatorDdl } = await import('../grid/coordinator-ddl.js');
      process.stdout.write(coordinatorDdl(await readGrid(file)));
    });
}
