const significant = (value) => Number(value.toPrecision(3)).toLocaleString('en-US', { maximumFractionDigits: 3 });

export function count(value) {
  return Math.round(value).toLocaleString('en-US');
}

export function rate(value) {
  return value.toLocaleString('en-US', { notation: 'compact', maximumSignificantDigits: value < 100 ? 2 : 3 });
}

/** It says 0% only of none, and 100% only of all. */
export function percent(share) {
  if (share > 0 && share < 0.01) return '<1%';
  return `${share < 1 ? Math.min(99, Math.round(share * 100)) : Math.round(share * 100)}%`;
}

export function bytes(value) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, value)) / 10));
  return `${significant(value / 1024 ** power)} ${['B', 'kB', 'MB', 'GB', 'TB'][power]}`;
}

const TIME_UNITS = [
  [86_400_000, 'd'],
  [3_600_000, 'h'],
  [120_000, 'min', 60_000],
  [1000, 's'],
  [1, 'ms'],
];

export function time(milliseconds) {
  if (milliseconds === undefined) return '–';
  const [from, unit, size = from] = TIME_UNITS.find(([least]) => milliseconds >= least) ?? [0.001, 'µs'];
  return `${significant(milliseconds / size)} ${unit}`;
}

export function clock(epochMilliseconds) {
  return new Date(epochMilliseconds).toTimeString().slice(0, 8);
}
