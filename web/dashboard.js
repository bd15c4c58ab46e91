/* global document, location, fetch, setTimeout, AbortSignal, Option, URL, URLSearchParams */
import { Chart } from './chart.js';
import { show } from './dom.js';
import * as format from './format.js';
import * as panels from './panels.js';

const POLL_MS = 1000;
const PATIENCE_MS = 5000;
const ADVICE_PATIENCE_MS = 60_000;
const KEPT_MOMENTS = 300;

const byId = (id) => document.getElementById(id);
const database = new URLSearchParams(location.search).get('database');

const charts = [
  new Chart(byId('routes'), {
    stacked: true,
    format: format.rate,
    series: ['aggregate', 'rows', 'pass'].map((route) => ({
      label: route,
      tone: route,
      read: ({ rates }) => rates[route],
    })),
  }),
  new Chart(byId('latency'), {
    format: format.time,
    series: [
      { label: 'accelerated', tone: 'aggregate', read: ({ accelerated }) => accelerated.median },
      { label: 'p99', tone: 'aggregate.tail', read: ({ accelerated }) => accelerated.p99 },
      { label: 'passed', tone: 'pass', read: ({ passed }) => passed.median },
      { label: 'p99', tone: 'pass.tail', read: ({ passed }) => passed.p99 },
    ],
  }),
];

let explanations;
let status;
let moments = [];

async function get(path, query = {}, patience = PATIENCE_MS) {
  // `location` leaves out a token in the page's URL, which fetch would refuse.
  const url = new URL(path, location.href);
  url.search = new URLSearchParams({ ...query, ...(database !== null && { database }) });
  const response = await fetch(url, { signal: AbortSignal.timeout(patience) }).catch(() => {
    throw new Error('the proxy does not answer');
  });
  if (response.ok) return response.json();
  const { message = `the proxy answers ${response.status} ${response.statusText}` } = await response
    .json()
    .catch(() => ({}));
  throw new Error(message);
}

function announce(health, message) {
  Object.assign(byId('health'), { className: `badge ${health}` });
  // A screen reader speaks each change.
  for (const [id, text] of [
    ['health', health],
    ['alert', message],
  ])
    if (byId(id).textContent !== text) byId(id).textContent = text;
  byId('alert').hidden = message === '';
  document.body.classList.toggle('offline', health === 'disconnected');
}

function render() {
  document.title = `${status.database} · Tidbit`;
  document.querySelector('main').hidden = false;
  const picker = byId('database');
  if (picker.hidden)
    picker.append(...status.databases.map((name) => new Option(name, name, false, name === status.database)));
  picker.hidden = false;

  show('about', `version ${status.version}, up ${format.time(Math.floor(status.uptimeSeconds) * 1000)}`);
  show('tiles', panels.tiles(status, moments));
  show('indexes', panels.indexes(status));
  show('shapes', panels.shapes(status, byId('order').value, explanations));
  show('reasons', panels.reasons(status, explanations));
  for (const chart of charts) chart.draw(moments);
}

async function poll() {
  try {
    explanations ??= await get('reasons.json');
    const earlier = status;
    status = await get('status.json', { since: moments.at(-1)?.time ?? 0 });
    // After a gap, or a restart, the old moments would be joined to the new as if nothing had happened.
    const continues =
      earlier && status.time - earlier.time <= status.uptimeSeconds * 1000 && status.moments.length < KEPT_MOMENTS;
    moments = [...(continues ? moments : []), ...status.moments].slice(-KEPT_MOMENTS);
    render();
    announce(status.health.status, status.health.problems.map((problem) => `The ${problem}.`).join(' '));
  } catch (error) {
    const age = status ? ` The figures below are from ${format.clock(status.time)}.` : '';
    announce('disconnected', `Disconnected: ${error.message}. Trying again every second.${age}`);
  }
  setTimeout(poll, POLL_MS);
}

byId('database').onchange = ({ target }) => (location.search = new URLSearchParams({ database: target.value }));
byId('order').onchange = render;
byId('advise').onclick = async ({ target }) => {
  target.disabled = true;
  const failed = (error) => panels.empty(`No advice: ${error.message}.`);
  byId('advice').replaceChildren(await get('advice.json', {}, ADVICE_PATIENCE_MS).then(panels.advice, failed));
  target.disabled = false;
};

show('advice', panels.empty("Indexes worth making, from slow statements and the schema's keys."));
await poll();
