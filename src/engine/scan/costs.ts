/** Microseconds on a current server core, from bench/engine.ts. They order steps and choose where a query runs. */
export const COST = {
  /** For a query, and for each node or key of its filters. */
  query: 5,
  filterNode: 0.15,
  /** For each group, whether or not it is pruned. */
  bindNode: 0.1,
  /** For each block of a bitmap or slice that is read. */
  line: 0.003,
  /** For each entry of a list or run container. */
  item: 0.0006,
  /** For each selected row. */
  decodeRow: 0.0005,
  memberRow: 0.002,
  measureRow: 0.001,
  hit: 0.012,
  topRow: 0.5,
  /** For each cell of each group, and each dimension or measure that it has. */
  groupCell: 0.015,
  /** For each key or figure of the answer. */
  resultValue: 0.1,
  excludedCtid: 0.1,
} as const;
