/** Why a statement passed through. The names are what `SHOW tidbit.last`, the statistics and the metrics show. */
export const REASONS = {
  // The statement
  'no-indexed-table': 'The statement names no table that has a Tidbit index.',
  'not-a-select': 'The statement is not a SELECT, or it also writes.',
  'row-locks': 'The statement locks rows, and Postgres rechecks those at a new ctid.',
  'multiple-statements': 'The query string holds several statements.',
  'no-index-call': 'No top-level condition on the table can be answered from its index.',
  'outer-join': 'The table is on the nullable side of an outer join.',
  'unsupported-shape': 'The statement reads the table in a way that Tidbit does not rewrite.',
  'unsupported-value': 'Tidbit does not know how Postgres compares a value with its column.',
  'too-complex': 'The statement is too large or too deeply nested to analyse.',
  'invalid-statement': "The statement or one of its parameters is invalid; the error is Postgres's own.",

  // The connection
  'mode-off': 'tidbit.mode is off.',
  encoding: 'The client encoding is not UTF8.',
  settings: 'A literal may mean something else than it did when the statement was prepared.',
  pooler: 'The upstream is a connection pooler, which may change the server connection between statements.',
  serializable: "The transaction is SERIALIZABLE, and needs Postgres's predicate locks.",
  'failed-transaction': 'The transaction has already failed.',
  pipeline: 'A failed attempt would abort earlier work of the same pipeline.',
  privileges: 'The role may not read the whole table.',
  'other-table': 'On this connection the name means a relation without a Tidbit index.',

  interrupted: 'The statement was cancelled, timed out or failed while it was being accelerated.',

  // The index
  'not-ready': 'The index is building, stale or failed.',
  stale: "The table has changed since the index was built, or the transaction's snapshot is older than the index.",
  'too-many-changes': 'Too many writes have not reached the index yet.',
  'rewrite-failed': 'The rewritten statement failed, so the original ran.',
  'engine-failed': 'The engine failed, so the original ran.',

  // The cost
  'too-many-hits': 'So many rows match that fetching them one by one would not pay.',
  'too-many-groups': 'The result has too many groups.',
  'native-index': "One of Postgres's own indexes is at least as fast.",
  'small-limit': 'Postgres meets the LIMIT early.',
  'small-table': 'The table is so small that scanning it is as fast.',
} as const;

export type Reason = keyof typeof REASONS;
