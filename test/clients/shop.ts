import type pg from 'pg';
import { afterAll, beforeAll, expect } from 'vitest';
import { connect, queryOnce } from '../support/client.js';
import { createDatabase, type Database, type DatabaseOptions } from '../support/database.js';
import { startProxy, type Proxy } from '../support/proxy.js';
import { until } from '../support/until.js';

const TABLES = `
  CREATE TYPE channel AS ENUM ('web', 'phone', 'store');
  CREATE TABLE customers (id int PRIMARY KEY, name text NOT NULL, country varchar(2) NOT NULL);
  CREATE TABLE orders (
    id bigint PRIMARY KEY, customer_id int REFERENCES customers, status varchar(20), channel channel, quantity smallint,
    total numeric(10, 2), gift boolean, placed_at timestamptz, ship_on date, coupon uuid, email text, note text);
  INSERT INTO customers SELECT i, 'Customer ' || i, (ARRAY['NO', 'BR', 'JP', 'KE', 'CA'])[1 + i % 5]
  FROM generate_series(1, 100) i;
  INSERT INTO orders
  SELECT i, 1 + i % 97, (ARRAY['new', 'paid', 'paid', 'shipped', 'shipped', 'returned', NULL])[1 + i % 7],
    (enum_range(NULL::channel))[1 + i % 3], 1 + i % 20, i * 37 % 50000 / 100.0, nullif(i % 11, 0) < 3,
    timestamptz '2024-01-01 00:00Z' + i * interval '53 minutes', date '2024-01-01' + nullif(i % 365, 0),
    ('00000000-0000-4000-8000-00000000000' || i % 10)::uuid,
    (ARRAY['ana', 'Bo', 'zoë', 'o''hara'])[1 + i % 4] || i % 31 || '@example.com', 'note ' || i % 13
  FROM generate_series(1, 10000) i;
  ANALYZE`;

const INDEX = `CREATE INDEX orders_search ON orders
  USING tidbit (id, customer_id, status, channel, quantity, total, gift, placed_at, ship_on, coupon, email)`;

/** The reasons of a client's housekeeping and writes, whose number is the client's own affair. */
const HOUSEKEEPING = ['no-indexed-table', 'not-a-select'];

/** How many statements took each route; those that passed are counted under their reason. */
export type Routes = Record<string, number>;

/** Where a client connects. */
export interface Endpoint {
  url: string;
  port: number;
  database: string;
  /** The index method for its migrations, since Postgres itself does not know `tidbit`. */
  method: 'btree' | 'tidbit';
}

/**
 * A database of orders and customers behind a real proxy, with every column of `orders` but `note` indexed. The
 * database's default is `tidbit.mode = force`, so that a client is told nothing but another port.
 */
export class Shop {
  database!: Database;
  server!: Proxy;
  /** A connection through the proxy that no client under test uses. */
  observer!: pg.Client;

  get direct(): Endpoint {
    return { url: this.database.url(), port: this.database.port, database: this.database.name, method: 'btree' };
  }

  get proxy(): Endpoint {
    return { url: this.server.url(), port: this.server.port, database: this.database.name, method: 'tidbit' };
  }

  async open(options: DatabaseOptions = {}): Promise<void> {
    this.database = await createDatabase(options);
    await queryOnce(this.database.url(), `${TABLES}; ALTER DATABASE ${this.database.name} SET tidbit.mode = force`);
    this.server = await startProxy({ upstream: this.database.url() });
    this.observer = await connect(this.server.url());
    await this.observer.query(INDEX);
  }

  async close(): Promise<void> {
    await this.observer?.end();
    await this.server?.kill();
    await this.database?.drop();
  }

  /** Any change to the table makes the guard refuse its index, until the agent has seen that no harm was done. */
  async alterOrders(action: string): Promise<void> {
    await this.observer.query(`ALTER TABLE orders ${action}`);
    await until(
      async () => (await this.watch(() => this.observer.query('SELECT count(*) FROM orders'))).routes.aggregate,
    );
  }

  /** Watches from the side: `SHOW tidbit.last` would change the traffic, and could reach another client of a pool. */
  async watch<T>(work: () => PromiseLike<T>): Promise<{ answer: T; routes: Routes }> {
    const before = await this.counters();
    const answer = await work();
    const changes = Object.entries(await this.counters()).map(([name, count]) => [name, count - (before[name] ?? 0)]);
    return { answer, routes: Object.fromEntries(changes.filter(([, count]) => count !== 0)) };
  }

  private async counters(): Promise<Routes> {
    const { rows } = await this.observer.query('SHOW tidbit.stats');
    const counted = rows.filter(({ reason }) => !HOUSEKEEPING.includes(reason));
    return Object.fromEntries(counted.map(({ route, reason, count }) => [reason ?? route, Number(count)]));
  }
}

/** Call at the top of a test file. Tests share the tables, so each must leave the rows as it found them. */
export function useShop(): Shop {
  const shop = new Shop();
  beforeAll(() => shop.open());
  afterAll(() => shop.close());
  return shop;
}

/** Does the same work with two clients, and asserts that the one behind the proxy gets the other's answer. */
export type Compare<Client> = <T>(
  routes: Routes,
  work: (client: Client, endpoint: Endpoint) => PromiseLike<T>,
) => Promise<T>;

/** Keeps one client on Postgres and one on the proxy for the tests of a file. */
export function useClients<Client>(
  shop: Shop,
  open: (endpoint: Endpoint) => Client | Promise<Client>,
  close: (client: Client) => unknown,
): Compare<Client> {
  let clients: Client[] = [];
  beforeAll(async () => void (clients = await Promise.all([shop.direct, shop.proxy].map(open))));
  afterAll(async () => void (await Promise.all(clients.map(close))));

  return async (routes, work) => {
    const answer = await work(clients[0], shop.direct);
    expect(answer ?? [], 'an empty answer proves nothing').not.toEqual([]);
    expect(await shop.watch(() => work(clients[1], shop.proxy))).toEqual({ answer, routes });
    return answer;
  };
}
