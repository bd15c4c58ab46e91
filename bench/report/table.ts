import { formatTable } from '../../src/cli/table.js';
import { CONTENDERS, type ByContender, type ContenderName } from '../lab/contender.js';
import { formatNumber, formatValue, type Figure, type Report, type Score, type Unit } from './figure.js';

function scoreCells(score?: Score): string[] {
  if (!score) return ['', '', ''];
  const { value, label, target } = score;
  const result = formatNumber(value) + label;
  return target
    ? [result, `${target.relation} ${formatNumber(target.limit)}`, target.met ? 'met' : 'MISSED']
    : [result, '', ''];
}

/** The report as text. With `verbose`, each family is followed by its queries. */
export function renderTable({ figures, skipped, answersCompared, seconds }: Report, verbose: boolean): string {
  const names = (Object.keys(CONTENDERS) as ContenderName[]).filter((name) =>
    figures.some(({ values }) => name in values),
  );
  const valueCells = (values: ByContender<number>, unit: Unit): string[] =>
    names.map((name) => (values[name] === undefined ? '' : formatValue(values[name], unit)));

  const rowsOf = ({ work, unit, values, route = '', scores, queries = [] }: Figure): string[][] => [
    [work, ...valueCells(values, unit), ...scoreCells(scores[0]), route],
    ...scores.slice(1).map((score) => ['', ...valueCells({}, unit), ...scoreCells(score), '']),
    ...(verbose ? queries : []).map(({ name, values, route }) => {
      const speedUp = values.btree === undefined ? undefined : { value: values.btree / values.tidbit!, label: '×' };
      return [`  ${name}`, ...valueCells(values, 'ms'), ...scoreCells(speedUp), route];
    }),
  ];
  const titles = names.map((name) => CONTENDERS[name]);
  const header = ['Work', ...titles, 'Result', 'Target', '', 'Route'];
  const lines = formatTable(header, figures.flatMap(rowsOf), titles).split('\n');

  const targets = figures.flatMap(({ scores }) => scores.flatMap(({ target }) => target ?? []));
  return [
    lines[0],
    '─'.repeat(lines[0].length),
    ...lines.slice(1),
    '',
    ...skipped.map((line) => `Skipped ${line}.`),
    `${targets.filter(({ met }) => met).length} of ${targets.length} targets met. ` +
      `${formatNumber(answersCompared)} answers compared, all equal. The run took ${formatNumber(seconds)} s.`,
  ].join('\n');
}
