import knex, { type Knex } from 'knex';
import { expect, test } from 'vitest';
import { useClients, useShop } from './shop.js';

const same = useClients(
  useShop(),
  ({ url }) => knex({ client: 'pg', connection: url }),
  (db) => db.destroy(),
);

const paid = (db: Knex) => db('orders').where({ status: 'paid', gift: true });

test('filters', () =>
  same({ rows: 1 }, (db) =>
    db('orders')
      .whereIn('status', ['new', 'paid'])
      .whereNotIn('quantity', [1, 2])
      .whereBetween('placed_at', [new Date('2024-02-01'), new Date('2024-05-01')])
      .whereNotNull('ship_on')
      .where((q) => q.where('total', '>', 400).orWhereNot('channel', 'web'))
      .orderBy(['note', 'id']),
  ));

test('LIKE, ILIKE, tuples and an empty list', () =>
  same({ aggregate: 4 }, async (db) => [
    await db('orders').whereLike('email', 'Bo1%').count(),
    await db('orders').whereILike('email', '%bO2_@%').count(),
    await db('orders')
      .whereIn(
        ['status', 'quantity'],
        [
          ['paid', 1],
          ['new', 2],
        ],
      )
      .count(),
    await paid(db).whereIn('quantity', []).count(),
  ]));

test('counts and facets', () =>
  same({ aggregate: 4 }, async (db) => [
    await paid(db).count({ n: '*' }).first(),
    await paid(db).countDistinct('customer_id').sum('total').min('ship_on'),
    await paid(db)
      .select('channel')
      .count('id as n')
      .groupBy('channel')
      .havingRaw('count(*) > ?', [1])
      .orderBy('channel'),
    await paid(db).distinct('quantity').orderBy('quantity', 'desc'),
  ]));

test('the count over a subquery that paginators send', () =>
  same({ aggregate: 1 }, (db) => db.count('* as total').from(paid(db).orderBy('id').as('page')).first()));

test('pages by offset and by key', () =>
  same({ rows: 2 }, async (db) => [
    await paid(db)
      .orderBy([{ column: 'ship_on', order: 'desc', nulls: 'last' }, 'id'])
      .limit(10)
      .offset(30),
    await paid(db).whereRaw('(total, id) > (?, ?)', ['100.00', 17]).orderBy(['total', 'id']).limit(10),
  ]));

test('joins, subqueries and CTEs', () =>
  same({ rows: 4 }, async (db) => [
    await paid(db)
      .join('customers as c', 'c.id', 'customer_id')
      .where('c.country', 'NO')
      .select('orders.id', 'c.name')
      .orderBy('orders.id'),
    await paid(db)
      .leftJoin('customers as c', 'c.id', 'customer_id')
      .select('country')
      .count()
      .groupBy('country')
      .orderBy('country'),
    await db('customers').whereIn('id', paid(db).where('quantity', 2).select('customer_id')).orderBy('id'),
    await db.with('gifts', paid(db)).from('gifts').where('note', 'note 1').orderBy('id'),
  ]));

test('nested transactions, and rows locked for update', () =>
  same({ aggregate: 2, 'row-locks': 1 }, async (db) => {
    const outer = await db.transaction();
    const { id } = await paid(outer).orderBy('id').forUpdate().first();
    await outer('orders').where({ id }).delete();
    const inner = await outer.transaction();
    await paid(inner).where('quantity', 2).update({ status: 'shipped' });
    const inside = await paid(inner).count();
    await inner.rollback();
    const outside = await paid(outer).count();
    await outer.rollback();
    expect(inside).not.toEqual(outside);
    return [inside, outside];
  }));

test('a migration makes a table and its index, and takes them back', () =>
  same({ aggregate: 1 }, async (db, { method }) => {
    const migration = {
      async up(db: Knex) {
        await db.schema.createTable('reviews', (table) => {
          table.increments();
          table.integer('stars');
          table.string('language');
          table.index(['stars', 'language'], undefined, method);
        });
        await db('reviews').insert([5, 4, 5].map((stars) => ({ stars, language: 'en' })));
      },
      async down(db: Knex) {
        await db.schema.alterTable('reviews', (table) => table.dropIndex(['stars', 'language']));
        await db.schema.dropTable('reviews');
      },
    };
    const migrationSource = {
      getMigrations: async () => ['reviews'],
      getMigrationName: (name: string) => name,
      getMigration: async () => migration,
    };
    await db.migrate.latest({ migrationSource });
    const count = await db('reviews').where({ stars: 5, language: 'en' }).count();
    await db.migrate.rollback({ migrationSource });
    return count;
  }));
