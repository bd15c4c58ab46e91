import type { Browser, BrowserContextOptions, Page } from 'playwright-core';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { REASONS } from '../../src/spoof/reason.js';
import { freePort } from '../support/child.js';
import { until, useTidbit } from '../support/harness.js';
import { startProxy } from '../support/proxy.js';
import { launchChromium } from './chromium.js';

const TOKEN = 'a-token-for-the-dashboard';
const MARKUP = '<b id="made">x</b>';

const t = useTidbit({ args: ['--http', '127.0.0.1:0', '--slow-statement', '1ms'] });

let browser: Browser;
beforeAll(async () => void (browser = await launchChromium()));
afterAll(() => browser?.close());

/** `faults` collects script errors, breaches of the page's policy, failed loads, and requests to other origins. */
async function open(url = `http://127.0.0.1:${t.server.httpPort}/`, options: BrowserContextOptions = {}) {
  const page = await browser.newPage(options);
  onTestFinished(() => page.close());
  const faults: string[] = [];
  page.on('pageerror', ({ message }) => faults.push(message));
  page.on('console', (message) => message.type() === 'error' && faults.push(message.text()));
  page.on('request', (request) => new URL(request.url()).host !== new URL(url).host && faults.push(request.url()));
  await page.goto(url);
  return { page, faults };
}

function shows(page: Page, selector: string, text: string | RegExp) {
  return page.locator(selector, { hasText: text }).first().waitFor();
}

async function makeOrders() {
  await t.direct.query(`
    CREATE TABLE orders AS SELECT g AS id, 's' || g % 5 AS status, g % 9 AS ${quoted(MARKUP)} FROM generate_series(1, 20000) g;
    ANALYZE orders`);
}

const quoted = (name: string) => `"${name.replaceAll('"', '""')}"`;

test('the page goes from empty to live figures, and shows builds', async () => {
  const { page, faults } = await open();
  await shows(page, '#indexes', 'No indexes yet');
  await shows(page, '#health', 'ok');

  await makeOrders();
  await t.proxy.query('CREATE INDEX bits ON orders USING tidbit (status)');
  await shows(page, '#indexes tr', /bits.*orders.*status.*ready.*20,000.*kB/);

  await t.accelerated(`SELECT count(*) FROM orders WHERE status = 'hunter2'`, undefined, 'aggregate');
  await t.passes('SELECT id FROM orders WHERE id = 7', 'no-index-call');
  await shows(page, '#shapes tr', /WHERE status = \?aggregate/);
  await shows(page, '#shapes tr', /WHERE id = \?passno-index-call/);
  await shows(page, '#reasons', REASONS['no-index-call']);
  await page.locator('#routes .area.aggregate').waitFor({ state: 'attached' });
  await page.locator('#latency .line.aggregate[d^="M"]').first().waitFor({ state: 'attached' });
  await page.hover('#routes svg');
  await shows(page, '#routes svg', /\d\d:\d\d:\d\d/);
  expect(await page.content()).not.toMatch(/hunter2|NaN|undefined|Infinity/);

  // A real build of so few rows is over between two looks.
  await page.route('**/status.json*', async (route) => {
    const json = await (await route.fetch()).json();
    Object.assign(json.indexes[0], { state: 'building', progress: 0.42, detail: '42% loaded' });
    await route.fulfill({ json });
  });
  await page.locator('#indexes [role=meter][aria-valuenow="42"]').waitFor();
  await page.unrouteAll({ behavior: 'wait' });
  expect(faults).toEqual([]);
});

test("users' text stays text, and fits a narrow screen in light and dark", async () => {
  await makeOrders();
  await t.proxy.query(`CREATE INDEX ${quoted(MARKUP + 'w'.repeat(40))} ON orders USING tidbit (status)`);
  await t.proxy.query(`SELECT pg_sleep(0.002), count(*) FROM orders WHERE ${quoted(MARKUP)} = 1`);
  const { page, faults } = await open(undefined, { viewport: { width: 360, height: 700 } });
  await page.click('#advise');
  await shows(page, '#indexes', MARKUP);
  for (const panel of ['#shapes', '#advice']) await shows(page, panel, quoted(MARKUP));
  expect(await page.locator('#made').count()).toBe(0);
  expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(360);

  const red = async () => Number(/\d+/.exec(await page.evaluate('getComputedStyle(document.body).backgroundColor')));
  expect(await red()).toBeGreaterThan(200);
  await page.emulateMedia({ colorScheme: 'dark' });
  expect(await red()).toBeLessThan(50);
  expect(faults).toEqual([]);
});

test('with a token, the page opens, says when the proxy is gone, and comes back with it', async () => {
  const port = await freePort();
  const start = async () => {
    const proxy = await startProxy({
      upstream: t.database.url(),
      args: ['--http', String(port)],
      env: { TIDBIT_HTTP_TOKEN: TOKEN },
    });
    onTestFinished(() => proxy.kill());
    return proxy;
  };
  const proxy = await start();
  for (const path of ['', 'metrics', 'healthz', 'status.json', 'advice.json']) {
    expect((await fetch(`http://127.0.0.1:${port}/${path}`)).status, path).toBe(401);
  }
  const { page } = await open(`http://anyone:${TOKEN}@127.0.0.1:${port}/`);
  await shows(page, '#health', 'ok');
  expect(await page.inputValue('#database')).toBe(t.database.name);

  expect(await proxy.stop()).toBe(0);
  await shows(page, '#alert', /Disconnected.*The figures below are from/);
  await start();
  await until(() => page.locator('#alert').isHidden());
  expect(JSON.stringify(proxy.logs)).not.toContain(TOKEN);
});
