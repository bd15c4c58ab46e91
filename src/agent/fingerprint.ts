import type { Layout } from './layout.js';
import type { Part } from './table-shape.js';

/** What indexed rows rest on, besides their marks. It is plain data, and part of the format of checkpoints. */
export interface Fingerprint {
  /** The identity of each column. */
  columns: string[];
  meaning: Layout['meaning'];
  /** The build that each definition asked for, by its id. */
  builds: Record<string, string>;
  /** The version of each part, by its oid. */
  parts: Record<number, string>;
}

export function fingerprintOf({ columns, meaning, verdicts, shape }: Layout): Fingerprint {
  return {
    columns: columns.map(({ identity }) => identity),
    meaning,
    builds: Object.fromEntries([...verdicts].map(([id, { build }]) => [id, build])),
    parts: Object.fromEntries(shape.parts.map(({ oid, version }) => [oid, version])),
  };
}

/** Whether rows that were indexed under `before` have the same keys under `after`, and no REINDEX came between. */
export function canReuse(before: Fingerprint, after: Layout): boolean {
  const labels = new Set(after.meaning.labels);
  return (
    JSON.stringify(before.columns) === JSON.stringify(after.columns.map(({ identity }) => identity)) &&
    before.meaning.code === after.meaning.code &&
    before.meaning.labels.every((label) => labels.has(label)) &&
    [...after.verdicts].every(([id, { build }]) => (before.builds[id] ?? build) === build)
  );
}

/** The parts of `after` in which every change since `before` has left a mark. */
export function keptParts(before: Fingerprint, after: Layout): Part[] {
  return after.shape.parts.filter(({ oid, version }) => before.parts[oid] === version);
}
