/**
 * Each file of `programs/` is a small application, run once on Postgres and once on the proxy. It is given a port, a
 * database and an index method. For each line of input it takes its next step, and writes one line of JSON with the
 * step's name, the routes that it should take, and its answer.
 */
import { createInterface } from 'node:readline';
import { expect, onTestFinished, test } from 'vitest';
import { useShop, type Endpoint, type Routes } from '../clients/shop.js';
import { terminate } from '../support/child.js';
import { program, Tool } from './tool.js';

/** Debian's own, which alone sees Debian's packages. */
const python = (file: string) => ['/usr/bin/python3', '-B', program(file)];

const APPLICATIONS = {
  'psycopg 3': python('psycopg_app.py'),
  asyncpg: python('asyncpg_app.py'),
  SQLAlchemy: python('sqlalchemy_app.py'),
  Django: python('django_app.py'),
  JDBC: ['java', '-XX:TieredStopAtLevel=1', '-cp', '/usr/share/java/postgresql.jar', program('JdbcApp.java')],
};

interface Step {
  name: string;
  routes: Routes;
  answer: string;
}

/** Returns a function that takes the next step, if there is one. */
function start([command, ...args]: string[], { port, database, method }: Endpoint) {
  const tool = new Tool(command, [...args, String(port), database, method]);
  onTestFinished(async () => void (await terminate(tool.child, 'SIGKILL')));
  const lines = createInterface({ input: tool.child.stdout })[Symbol.asyncIterator]();
  return async (): Promise<Step | undefined> => {
    tool.child.stdin.write('\n');
    const { value, done } = await lines.next();
    if (!done) return JSON.parse(value);
    const { code, stderr } = await tool.ended;
    expect(code, `with ${method}: ${stderr}`).toBe(0);
  };
}

const shop = useShop();

test.each(Object.entries(APPLICATIONS))('%s', async (_, command) => {
  const [direct, proxy] = [start(command, shop.direct), start(command, shop.proxy)];
  let steps = 0;
  for (let want; (want = await direct()); steps++) {
    expect(want.answer, `${want.name}: an empty answer proves nothing`).not.toMatch(/^(\[\]|None|null)$/);
    const { answer: got, routes } = await shop.watch(proxy);
    expect.soft(got, want.name).toEqual(want);
    expect.soft(routes, want.name).toEqual(want.routes);
  }
  expect(await proxy()).toBeUndefined();
  expect(steps).toBeGreaterThan(0);
});
