/** Tidbit's index commands as calls of functions in its schema, which run as the client and in its transaction. */
import type { Command, IndexName } from '../../spoof/commands.js';
import { constant } from '../../spoof/text.js';
import { SUPPORTED_TYPE_NAMES } from '../../types/column-types.js';

export type IndexCommand = Extract<Command, { kind: 'create' | 'drop' | 'reindex' | 'rename' | 'pause' }>;

export const TAGS: Record<IndexCommand['kind'], string> = {
  create: 'CREATE INDEX',
  drop: 'DROP INDEX',
  reindex: 'REINDEX',
  rename: 'ALTER INDEX',
  pause: 'ALTER INDEX',
};

/** It returns the table's oid, the schema and the name of each index that it changed. */
export function indexSql(command: IndexCommand): string {
  const call = (name: string, ...args: (string | boolean)[]): string =>
    `SELECT * FROM tidbit.${name}(${args.join(', ')})`;
  const named = ({ schema, name }: IndexName): string => `${constant(schema)}, ${constant(name)}`;
  const array = (items: readonly (string | boolean)[]): string => `ARRAY[${items.join(', ')}]`;

  switch (command.kind) {
    case 'create':
      return call(
        'create_index',
        constant(command.name),
        `${constant(command.table)}::pg_catalog.regclass`,
        array(command.keys.map(({ text }) => constant(text))),
        array(command.keys.map(({ isExpression }) => isExpression)),
        command.ifNotExists,
        array(SUPPORTED_TYPE_NAMES.map(constant)),
      );
    case 'drop':
      return command.indexes
        .map((index) => call('drop_index', named(index), command.missingOk, command.cascade))
        .join(' UNION ALL ');
    case 'reindex':
      return call('reindex', named(command.index));
    case 'rename':
      return call('rename_index', named(command.index), constant(command.newName), command.missingOk);
    case 'pause':
      return call('pause_index', named(command.index), command.paused, command.missingOk);
  }
}
