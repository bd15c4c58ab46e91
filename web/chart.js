/* global ResizeObserver */
import { html, svg } from './dom.js';
import { clock } from './format.js';

const HEIGHT = 190;
const MARGIN = { top: 8, right: 6, bottom: 22, left: 50 };
const MINUTE_MS = 60_000;
const MAX_MINUTES = 5;

/** From zero to a round number. */
function linearScale(values) {
  const top = Math.max(1, ...values);
  const power = 10 ** Math.floor(Math.log10(top / 4));
  const step = [1, 2, 2.5, 5, 10].map((factor) => factor * power).find((size) => size * 4 >= top);
  const ticks = Array.from({ length: Math.ceil(top / step) + 1 }, (_, at) => at * step);
  return { ticks, share: (value) => value / ticks.at(-1) };
}

/** Over whole decades. */
function logarithmicScale(values) {
  const powers = (values.length > 0 ? values : [0.1, 100]).map(Math.log10);
  const low = Math.floor(Math.min(...powers));
  const high = Math.max(low + 1, Math.ceil(Math.max(...powers)));
  const ticks = Array.from({ length: high - low + 1 }, (_, at) => 10 ** (low + at));
  return { ticks, share: (value) => (Math.log10(value) - low) / (high - low) };
}

/** Series over time: stacked areas, or else lines on a logarithmic scale. The legend has the values under the pointer. */
export class Chart {
  #plot = svg('svg', { height: HEIGHT, role: 'img' });
  #legend = html('ul.legend');
  #moments = [];
  #pointer;

  /** Each of `series` has a `label`, a `tone`, and `read`, which gives a moment's value if it has one. */
  constructor(parent, { series, format, stacked }) {
    Object.assign(this, { series, format, stacked });
    this.#plot.setAttribute('aria-label', parent.querySelector('h2').textContent);
    parent.append(this.#plot, this.#legend);
    this.#plot.onpointermove = ({ clientX }) => this.#point(clientX - this.#plot.getBoundingClientRect().left);
    this.#plot.onpointerleave = () => this.#point(undefined);
    new ResizeObserver(() => this.draw()).observe(this.#plot);
  }

  draw(moments = this.#moments) {
    this.#moments = moments;
    const right = this.#plot.clientWidth - MARGIN.right;
    if (right <= MARGIN.left) return;
    const bottom = HEIGHT - MARGIN.bottom;
    const end = moments.at(-1)?.time ?? 0;
    // The chart widens by whole minutes, to take in the first statement.
    const start = moments.find((moment) => this.series.some(({ read }) => read(moment)))?.time ?? end;
    const span = MINUTE_MS * Math.min(MAX_MINUTES, Math.floor((end - start) / MINUTE_MS) + 1);
    const shown = moments.filter(({ time }) => time >= end - span);

    const heights = this.#heights(shown);
    const values = heights.flat().filter((value) => value > 0);
    const scale = (this.stacked ? linearScale : logarithmicScale)(values);
    const x = (time) => right - ((end - time) / span) * (right - MARGIN.left);
    const y = (value) => bottom - scale.share(value) * (bottom - MARGIN.top);
    const points = heights.map((row) =>
      row.map((value, at) => value !== undefined && `${x(shown[at].time)},${y(value)}`),
    );
    const floor = shown.map(({ time }) => `${x(time)},${bottom}`);

    const distance = ({ time }) => Math.abs(x(time) - this.#pointer);
    const pointed = this.#pointer === undefined ? undefined : shown.toSorted((a, b) => distance(a) - distance(b))[0];
    const label = (left, top, anchor, text) => svg('text', { x: left, y: top, 'text-anchor': anchor }, text);
    this.#plot.replaceChildren(
      ...(values.length > 0 ? scale.ticks : scale.ticks.slice(0, 1)).flatMap((tick) => [
        svg('path', { class: 'grid', d: `M${MARGIN.left},${y(tick)}H${right}` }),
        label(MARGIN.left - 8, y(tick) + 4, 'end', this.format(tick)),
      ]),
      label(MARGIN.left, HEIGHT - 4, 'start', `${span / MINUTE_MS} min ago`),
      label(right, HEIGHT - 4, 'end', pointed ? clock(pointed.time) : 'now'),
      ...(values.length === 0
        ? [label((MARGIN.left + right) / 2, HEIGHT / 2 - 14, 'middle', 'No statements in this time')]
        : this.series.map(({ tone }, at) =>
            this.stacked ? area(tone, points[at], points[at - 1] ?? floor) : line(tone, points[at]),
          )),
      svg('path', { class: 'cursor', d: pointed && `M${x(pointed.time)},${MARGIN.top}V${bottom}` }),
    );
    this.#describe(pointed ?? shown.at(-1));
  }

  /** For each series, its height at each moment. */
  #heights(moments) {
    const below = moments.map(() => 0);
    return this.series.map(({ read }) =>
      moments.map((moment, at) => (this.stacked ? (below[at] += read(moment)) : read(moment) || undefined)),
    );
  }

  #describe(moment) {
    this.#legend.replaceChildren(
      ...this.series.map(({ label, tone, read }) =>
        html('li', html(`i.${tone}`), label, html('b', moment ? this.format(read(moment)) : '–')),
      ),
    );
  }

  #point(left) {
    this.#pointer = left;
    this.draw();
  }
}

function area(tone, top, base) {
  return svg('polygon', { class: `area ${tone}`, points: [...top, ...base.toReversed()].join(' ') });
}

/** It breaks where a moment has no value. A point by itself shows as a dot. */
function line(tone, points) {
  const d = points.map((point, at) => (!point ? '' : points[at - 1] ? `L${point}` : `M${point}h0`)).join('');
  return svg('path', { class: `line ${tone.replace('.', ' ')}`, d });
}
