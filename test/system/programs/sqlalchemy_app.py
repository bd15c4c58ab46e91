from datetime import datetime, timezone
from decimal import Decimal

import sqlalchemy as sa
from sqlalchemy import func, orm
from steps import METHOD, URL, step

engine = sa.create_engine(URL, future=True, pool_pre_ping=True)
Session = orm.sessionmaker(engine, future=True)
Base = orm.declarative_base()


class Customer(Base):
    __table__ = sa.Table("customers", Base.metadata, autoload_with=engine)
    orders = orm.relationship("Order", back_populates="customer")


class Order(Base):
    __table__ = sa.Table("orders", Base.metadata, autoload_with=engine)
    customer = orm.relationship("Customer", back_populates="orders")


PAID = sa.and_(Order.status == "paid", Order.gift.is_(True))


def ids(objects):
    return [each.id for each in objects]


@step(rows=1)
def filters():
    query = sa.select(Order.__table__).where(
        Order.status.in_(["new", "paid"]),
        Order.channel != "store",
        Order.ship_on.is_not(None),
        Order.placed_at >= datetime(2024, 6, 1, tzinfo=timezone.utc),
        Order.total.between(Decimal("10.5"), 200) | ~Order.quantity.in_([1, 2, 3]),
        Order.email.ilike("%O'Hara2%"),
    )
    with Session() as session:
        return session.execute(query.order_by(Order.note, Order.id)).all()


@step(aggregate=5)
def counts_over_subqueries():
    with Session() as session:
        yield session.query(Order).filter(PAID).count()
        yield session.query(Order).filter(Order.email.contains("o1")).order_by(Order.id).count()
        yield session.query(Order).filter(Order.email.startswith("ana_", autoescape=True)).count()
        yield session.query(Order).filter(PAID, Order.id.in_([])).count()
        yield session.scalar(sa.select(func.count()).select_from(sa.select(Order).where(PAID).subquery()))


@step(aggregate=2)
def facets():
    n = func.count(Order.id).label("n")
    with Session() as session:
        yield session.query(Order.channel, n).filter(PAID).group_by(Order.channel).order_by(n.desc(), Order.channel).all()
        yield session.query(func.coalesce(func.sum(Order.total), 0), func.count(Order.customer_id.distinct())).filter(PAID).one()


@step(rows=2)
def pages():
    with Session() as session:
        query = session.query(Order).filter(PAID).order_by(Order.ship_on.desc().nulls_last(), Order.id)
        yield ids(query[20:30])
        yield query.first().id


@step(rows=4)
def relationships():
    with Session() as session:
        paid = session.query(Order).filter(PAID).order_by(Order.id)
        yield ids(paid.join(Order.customer).filter(Customer.country == "BR"))
        yield [order.customer.name for order in paid.options(orm.joinedload(Order.customer)).limit(10)]
        customers = session.query(Customer).order_by(Customer.id)
        yield ids(customers.filter(Customer.orders.any(PAID & (Order.quantity == 2))))
        yield [sorted(ids(each.orders)) for each in customers.options(orm.selectinload(Customer.orders)).limit(2)]


@step(rows=1)
def streamed_through_a_server_cursor():
    with Session() as session:
        return ids(session.query(Order).filter(PAID).order_by(Order.note, Order.id).yield_per(100))


@step(aggregate=2)
def autoflush_and_savepoints():
    with Session() as session:
        paid = session.query(Order).filter(PAID)
        session.add(Order(id=20001, status="paid", gift=True))
        savepoint = session.begin_nested()
        paid.filter(Order.quantity > 10).delete(synchronize_session=False)
        yield paid.count()
        savepoint.rollback()
        yield paid.count()


migration = sa.MetaData()
reviews = sa.Table(
    f"reviews_{METHOD}",
    migration,
    sa.Column("stars", sa.Integer),
    sa.Index(f"reviews_{METHOD}_stars", "stars", postgresql_using=METHOD),
)


@step()
def create_a_table_with_its_index():
    with engine.begin() as connection:
        migration.create_all(connection)
        return connection.execute(reviews.insert().values([{"stars": stars} for stars in (5, 4, 5)])).rowcount


@step(aggregate=1)
def use_it_and_drop_it():
    with engine.begin() as connection:
        yield connection.scalar(sa.select(func.count()).where(reviews.c.stars == 5))
        for index in reviews.indexes:
            index.drop(connection)
        migration.drop_all(connection)
