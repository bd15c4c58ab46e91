import type { ContenderName } from '../lab/contender.js';
import { formatNumber, formatValue, type Figure, type Report } from './figure.js';

const WIDTH = 920;
const PLOT = { left: 262, right: 730, top: 128, row: 36 };
const INK = '#1f2933';
const MUTED = '#66727f';
const GRID = '#e4e8ec';
const ACCENT = '#0b7a75';

type Mark = (x: number, y: number) => string;

/** Shapes differ as well as colours, so that the chart reads in grey too. */
const SERIES: [name: ContenderName, label: string, mark: Mark][] = [
  ['tidbit', 'Tidbit', (x, y) => `<circle cx="${x}" cy="${y}" r="6.5" fill="${ACCENT}" stroke="#fff"/>`],
  [
    'btree',
    'Postgres, a B-tree on every column',
    (x, y) => `<rect x="${x - 5.5}" y="${y - 5.5}" width="11" height="11" rx="1.5" fill="#33475b" stroke="#fff"/>`,
  ],
  [
    'postgres',
    'Postgres, primary key only',
    (x, y) => `<circle cx="${x}" cy="${y}" r="8" fill="none" stroke="#8793a0" stroke-width="1.6"/>`,
  ],
  ['duckdb', 'DuckDB, in process', (x, y) => `<path d="M${x} ${y - 7}l7 7l-7 7l-7-7z" fill="#e39b17" stroke="#fff"/>`],
];

function text(x: number, y: number, content: string, attributes = ''): string {
  const escaped = content.replace(/[<>&]/g, (character) => `&#${character.charCodeAt(0)};`);
  return `<text x="${x}" y="${y}" ${attributes}>${escaped}</text>`;
}

function legend(families: Figure[]): string[] {
  let x = 34;
  return SERIES.filter(([name]) => families.some(({ values }) => name in values)).map(([, label, mark]) => {
    const entry = mark(x, 88) + text(x + 15, 92.5, label);
    x += 46 + label.length * 6.7;
    return entry;
  });
}

function row({ family, values }: Figure, y: number, xOf: (milliseconds: number) => number): string[] {
  const { tidbit, btree } = values;
  const parts = [
    text(26, y + 4.5, family!.name, 'font-weight="700"'),
    text(98, y + 4.5, family!.title, `fill="${MUTED}"`),
    text(WIDTH - 112, y + 4.5, formatValue(tidbit!, 'ms'), 'text-anchor="end"'),
  ];
  if (btree !== undefined) {
    const colour = tidbit! < btree ? ACCENT : '#b4432f';
    const ratio = Number((btree / tidbit!).toPrecision(btree / tidbit! < 10 ? 2 : 3));
    parts.push(
      `<path d="M${xOf(tidbit!)} ${y}H${xOf(btree)}" stroke="${colour}" stroke-opacity="0.25" stroke-width="5"/>`,
      text(
        WIDTH - 26,
        y + 5,
        `${formatNumber(ratio)}×`,
        `text-anchor="end" font-size="15" font-weight="700" fill="${colour}"`,
      ),
    );
  }
  const marks = SERIES.toReversed().flatMap(([name, , mark]) => (name in values ? mark(xOf(values[name]!), y) : []));
  return [...parts, ...marks];
}

/** The families of queries as a dot plot. Its axis is logarithmic, so the length of a line is the speed-up. */
export function renderChart({ figures, rows, machine, software }: Report): string {
  const families = figures.filter(({ family }) => family);
  const exponents = families.flatMap(({ values }) => Object.values(values).map(Math.log10));
  const [first, last] = [Math.floor(Math.min(...exponents)), Math.floor(Math.max(...exponents)) + 1];
  const xOf = (milliseconds: number): number =>
    Math.round(PLOT.left + ((PLOT.right - PLOT.left) * (Math.log10(milliseconds) - first)) / (last - first));
  const bottom = PLOT.top + families.length * PLOT.row;
  const height = bottom + 72;

  const grid = Array.from({ length: last - first + 1 }, (_, step) => 10 ** (first + step)).flatMap((tick) => [
    `<path d="M${xOf(tick)} ${PLOT.top}V${bottom + 4}" stroke="${GRID}"/>`,
    text(xOf(tick), bottom + 20, formatValue(tick, 'ms'), `text-anchor="middle" font-size="12" fill="${MUTED}"`),
  ]);
  const stripes = families.flatMap((_, index) =>
    index % 2
      ? []
      : `<rect x="16" y="${PLOT.top + index * PLOT.row}" width="${WIDTH - 32}" height="${PLOT.row}" rx="4" fill="#f6f8fa"/>`,
  );
  const heading = `text-anchor="end" font-size="12" fill="${MUTED}"`;
  const sizes = `Q1 to Q6 are based on the Set Query Benchmark, on ${formatNumber(rows.setQuery)} rows. Flights has ${formatNumber(rows.flights)}.`;

  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}" role="img" font-family="system-ui, -apple-system, 'Segoe UI', Helvetica, Arial, sans-serif" font-size="13" fill="${INK}">`,
    '<title>Time per query, by family and contender</title>',
    `<rect width="${WIDTH}" height="${height}" rx="8" fill="#fff"/>`,
    text(26, 36, 'Time per query', 'font-size="19" font-weight="700"'),
    text(
      26,
      58,
      'Geometric mean of the medians in each family, on a logarithmic scale. Further left is faster.',
      `fill="${MUTED}"`,
    ),
    ...legend(families),
    text(WIDTH - 112, PLOT.top - 8, 'Tidbit', heading),
    text(WIDTH - 26, PLOT.top - 8, 'vs B-trees', heading),
    ...stripes,
    ...grid,
    ...families.flatMap((figure, index) => row(figure, PLOT.top + (index + 0.5) * PLOT.row, xOf)),
    text(
      26,
      height - 20,
      `${sizes} PostgreSQL ${software.postgres}, ${machine.cores} cores.`,
      `font-size="12" fill="${MUTED}"`,
    ),
    '</svg>\n',
  ].join('\n');
}
