/** Each function turns a part of `status.json` into nodes. */
import { html, meter, table } from './dom.js';
import * as format from './format.js';

/** The tiles average over this many seconds, so that they hold still long enough to be read. */
const RECENT_MOMENTS = 10;
const SHOWN_SHAPES = 15;

const sum = (items, read) => items.reduce((total, item) => total + read(item), 0);
const note = (...contents) => html('div.muted', ...contents);

export function empty(...contents) {
  return html('p.empty', ...contents);
}

export function tiles({ memory, connections, eventLoopDelay, counters }, moments) {
  const tile = (label, value, detail, share, tone) =>
    html('section', note(label), html('strong', value), share !== undefined && meter(share, label, tone), note(detail));
  const limited = (label, { used, limit }, write, more = '') =>
    tile(label, write(used), `of ${write(limit)}${more}`, used / limit, used / limit >= 0.9 ? 'bad' : 'aggregate');

  const recent = moments.slice(-RECENT_MOMENTS);
  const accelerated = sum(recent, ({ rates }) => rates.rows + rates.aggregate);
  const all = accelerated + sum(recent, ({ rates }) => rates.pass);
  const total = sum(counters, ({ count }) => count);
  const everAccelerated = sum(counters, ({ route, count }) => (route === 'pass' ? 0 : count));
  return [
    tile('Statements a second', format.rate(all / (recent.length || 1)), `${format.count(total)} since the start`),
    tile(
      'Accelerated',
      all > 0 ? format.percent(accelerated / all) : '–',
      total > 0 ? `${format.percent(everAccelerated / total)} since the start` : 'no statements yet',
      accelerated / (all || 1),
      'aggregate',
    ),
    limited('Index memory', memory, format.bytes, `; process ${format.bytes(memory.resident)}`),
    limited('Connections', connections, format.count),
    tile(
      'Event-loop delay',
      `${eventLoopDelay.p99.toFixed(1)} ms`,
      `p99; at worst ${eventLoopDelay.max.toFixed(1)} ms`,
    ),
  ];
}

export function indexes(status) {
  if (!status.reached) return empty('The database has not been reached yet.');
  if (status.indexes.length === 0) {
    return empty(
      'No indexes yet. Make one through the proxy:',
      html('code', 'CREATE INDEX ON orders USING tidbit (status, country, total);'),
    );
  }
  const ifReady = (write) => (index) => (index.state === 'ready' ? write(index) : '–');
  const state = ({ name, state, progress, detail }) => [
    html(`span.badge.${state}`, state),
    state === 'building' && meter(progress ?? 0, `Build of ${name}`),
    detail && note(detail),
  ];
  return table(status.indexes, [
    ['Index', ({ name, schema, table }) => [html('b', name), note(`on ${schema}.${table}`)], 'wide'],
    ['Columns', ({ columns }) => html('code', columns.join(', ')), 'wide'],
    ['State', state, 'state'],
    ['Rows', ({ rows }) => format.count(rows), 'number'],
    ['Memory', ifReady(({ bytes }) => format.bytes(bytes)), 'number'],
    ['Pending', ({ pending }) => format.count(pending), 'number'],
    [
      'Lag',
      ifReady(({ lagSeconds }) => (lagSeconds > 0 ? format.time(Math.round(lagSeconds) * 1000) : '< 1 s')),
      'number',
    ],
  ]);
}

export function shapes(status, order, explanations) {
  if (status.shapes.length === 0) return empty('No statements in the last five minutes.');
  const about = (write) => (shape) => (shape.sampled ? '≈ ' : '') + write(shape);
  const route = ({ route, reason }) => [
    html(`span.badge.${route}`, route),
    reason && Object.assign(html('div.muted.reason', reason), { title: explanations[reason] ?? '' }),
  ];
  const statement = ({ text }) =>
    text === undefined
      ? note('Statements that are too large or too odd to show without their values')
      : Object.assign(html('code.clamped', text), { title: text });
  return table(status.shapes.toSorted((a, b) => b[order] - a[order]).slice(0, SHOWN_SHAPES), [
    ['Statement', statement, 'wide'],
    ['Route', route, 'route'],
    ['Calls', about(({ calls }) => format.count(calls)), 'number'],
    ['Mean', ({ milliseconds, calls }) => format.time(milliseconds / calls), 'number'],
    ['Total', about(({ milliseconds }) => format.time(milliseconds)), 'number'],
  ]);
}

export function reasons({ counters }, explanations) {
  const passed = counters.filter(({ reason }) => reason).sort((a, b) => b.count - a.count);
  if (passed.length === 0) return empty('No statement has passed through yet.');
  const total = sum(passed, ({ count }) => count);
  const item = ({ reason, count }) =>
    html(
      'li',
      html('div.spread', html('b', reason), html('span.number', format.count(count))),
      meter(count / total, reason, 'pass'),
      note(explanations[reason]),
    );
  return html('ul.list', passed.map(item));
}

export function advice(entries) {
  if (entries.length === 0) return empty('No index to suggest.');
  const item = ({ statement, bytes, reason }) =>
    html('li', html('code.block', statement), note(`${reason} About ${format.bytes(bytes)}.`));
  return html('ul.list', entries.map(item));
}
