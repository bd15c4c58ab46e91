import type { ByContender } from '../lab/contender.js';

export type Unit = 'ms' | 'bytes' | '/s' | '%';

/** A number that is derived from the measurements, and its target if it has one. */
export interface Score {
  value: number;
  /** What follows the number, such as `× B-trees`. */
  label: string;
  target?: { relation: '≥' | '≤'; limit: number; met: boolean };
}

/** A row of the report. */
export interface Figure {
  work: string;
  unit: Unit;
  values: ByContender<number>;
  route?: string;
  scores: Score[];
  /** Set for a family of queries, whose `values` are the geometric means of its `queries`. */
  family?: { name: string; title: string };
  queries?: QueryFigure[];
}

export interface QueryFigure {
  name: string;
  /** One of the statements that were run. */
  sql: string;
  /** Median milliseconds. */
  values: ByContender<number>;
  samples: ByContender<number>;
  route: string;
}

export interface Report {
  version: 1;
  date: string;
  machine: { cpu: string; cores: number; memoryBytes: number };
  software: Record<string, string>;
  settings: Record<string, string>;
  rows: { setQuery: number; flights: number };
  seconds: number;
  answersCompared: number;
  figures: Figure[];
  skipped: string[];
}

export function atLeast(limit: number | undefined, value: number, label: string): Score {
  return { value, label, target: limit === undefined ? undefined : { relation: '≥', limit, met: value >= limit } };
}

export function atMost(limit: number, value: number, label: string): Score {
  return { value, label, target: { relation: '≤', limit, met: value <= limit } };
}

/** Three significant digits, or all that come before the point. */
export function formatNumber(value: number): string {
  return value.toLocaleString('en', value >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 });
}

export function formatValue(value: number, unit: Unit): string {
  if (unit === 'bytes') return `${formatNumber(value / 1e6)} MB`;
  if (unit === 'ms') return value < 1000 ? `${formatNumber(value)} ms` : `${formatNumber(value / 1000)} s`;
  return formatNumber(value) + unit;
}
