import { DataTypes, Op, Sequelize, Transaction, col, fn } from 'sequelize';
import { expect, test } from 'vitest';
import { useClients, useShop, type Endpoint } from './shop.js';

function models({ url }: Endpoint) {
  const db = new Sequelize(url, { logging: false, define: { underscored: true, timestamps: false } });
  const Customer = db.define('customer', { name: DataTypes.TEXT, country: DataTypes.STRING });
  const Order = db.define('order', {
    status: DataTypes.STRING,
    channel: DataTypes.ENUM('web', 'phone', 'store'),
    quantity: DataTypes.SMALLINT,
    total: DataTypes.DECIMAL(10, 2),
    gift: DataTypes.BOOLEAN,
    placedAt: DataTypes.DATE,
    shipOn: DataTypes.DATEONLY,
    coupon: DataTypes.UUID,
    email: DataTypes.TEXT,
    note: DataTypes.TEXT,
  });
  Order.belongsTo(Customer);
  Customer.hasMany(Order);
  return { db, Customer, Order };
}

const same = useClients(useShop(), models, ({ db }) => db.close());

/** A model's instance also refers to its connection. */
const plain = async (result: Promise<unknown>) => JSON.parse(JSON.stringify(await result));

const where = { status: 'paid', gift: true };

test('operators', () =>
  same({ rows: 1 }, ({ Order }) =>
    plain(
      Order.findAll({
        where: {
          status: ['new', 'paid'],
          placedAt: { [Op.between]: [new Date('2024-02-01'), new Date('2024-09-01')] },
          shipOn: { [Op.ne]: null },
          gift: { [Op.not]: true },
          email: { [Op.iLike]: "%O'HARA%" },
          [Op.or]: [{ total: { [Op.gte]: 450.5 } }, { coupon: '00000000-0000-4000-8000-000000000003' }],
        },
        order: ['note', 'id'],
      }),
    ),
  ));

test('a page and its count', () =>
  same({ rows: 1, aggregate: 1 }, ({ Order }) =>
    plain(Order.findAndCountAll({ where, order: [['placedAt', 'DESC']], limit: 10, offset: 20 })),
  ));

test('aggregates and facets', () =>
  same({ aggregate: 4 }, async ({ Order }) => [
    await Order.sum('total', { where }),
    await Order.max('placedAt', { where: { email: { [Op.startsWith]: 'zoë' } } }),
    await Order.count({ where, distinct: true, col: 'customer_id' }),
    await Order.findAll({
      attributes: ['channel', [fn('COUNT', col('id')), 'n']],
      where,
      group: ['channel'],
      order: ['channel'],
      raw: true,
    }),
  ]));

test('associations', () =>
  same({ rows: 4 }, async ({ Customer, Order }) => [
    await plain(Order.findAll({ where, include: Customer, order: ['id'], limit: 10 })),
    await Order.count({ where, include: { model: Customer, where: { country: 'JP' } } }),
    await plain(Customer.findAll({ include: { model: Order, where }, order: ['id', [Order, 'id', 'ASC']] })),
    await plain(
      Customer.findAll({
        where: { id: [1, 2] },
        include: { model: Order, separate: true, order: ['note', 'id'] },
        order: ['id'],
      }),
    ),
  ]));

test.each([undefined, Transaction.ISOLATION_LEVELS.REPEATABLE_READ])(
  'a transaction with a savepoint, at isolation level %s',
  (isolationLevel) =>
    same({ aggregate: 2 }, async ({ db, Order }) => {
      const transaction = await db.transaction({ isolationLevel });
      await Order.create({ id: 20001, ...where }, { transaction });
      const savepoint = await db.transaction({ transaction });
      await Order.destroy({ where: { quantity: 2 }, transaction: savepoint });
      const inside = await Order.count({ where, transaction: savepoint });
      await savepoint.rollback();
      const outside = await Order.count({ where, transaction });
      await transaction.rollback();
      expect(inside).toBeLessThan(outside);
      return [inside, outside];
    }),
);

test('a migration adds an index, and removes it', () =>
  same({ aggregate: 1 }, async ({ db, Customer }, { method }) => {
    const schema = db.getQueryInterface();
    await schema.addIndex('customers', ['country', 'name'], { using: method });
    const count = await Customer.count({ where: { country: 'KE' } });
    await schema.removeIndex('customers', ['country', 'name']);
    return count;
  }));
