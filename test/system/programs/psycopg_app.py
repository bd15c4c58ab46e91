from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from uuid import UUID

import psycopg
from steps import URL, step

db = psycopg.connect(URL)
auto = psycopg.connect(URL, autocommit=True)

FIND = "SELECT * FROM orders WHERE status = %s AND quantity = %s ORDER BY note, id"
COUNT = "SELECT count(*), sum(total), avg(quantity), max(placed_at) FROM orders WHERE status = %s AND quantity = %s"


@step(rows=2)
def every_type_as_text_and_as_binary():
    sql = """SELECT * FROM orders WHERE placed_at > %s AND ship_on <> %s AND total BETWEEN %s AND %s AND gift = %s
        AND coupon = %s AND quantity = ANY(%s) AND status = ANY(%s) AND id < %s ORDER BY note, id"""
    values = [
        datetime(2024, 2, 1, 9, tzinfo=timezone(timedelta(hours=5, minutes=30))),
        date(2024, 3, 1),
        Decimal("10.05"),
        400,
        False,
        UUID("00000000-0000-4000-8000-000000000003"),
        [4, 5, 6],
        ["new", "paid"],
        2**40,
    ]
    yield auto.execute(sql.replace("%s", "%t"), values).fetchall()
    yield auto.execute(sql.replace("%s", "%b"), values, binary=True).fetchall()


@step(aggregate=2)
def facets_as_binary_with_their_description():
    for column in ["channel", "ship_on"]:
        sql = f"SELECT {column}, count(*), sum(total) FROM orders WHERE email ILIKE %s GROUP BY 1 ORDER BY 2 DESC, 1"
        cursor = auto.execute(sql, ["%BO1%"], binary=True)
        yield cursor.fetchall(), [tuple(column) for column in cursor.description], cursor.statusmessage


@step(rows=8, aggregate=8)
def prepared_from_the_sixth_run():
    for quantity in range(1, 9):
        yield db.execute(FIND, ["paid", quantity]).fetchall()
        yield db.execute(COUNT, ["paid", quantity]).fetchall()
    db.commit()


@step(aggregate=3)
def prepared_again_after_the_deallocate_that_follows_a_rollback():
    for _ in range(3):
        yield db.execute(COUNT, ["new", 1], prepare=True).fetchall()
        db.rollback()


@step(rows=3, aggregate=3)
def pipeline_of_reads():
    with auto.pipeline():
        cursors = [auto.execute(sql, ["new", quantity]) for quantity in (1, 2, 3) for sql in (FIND, COUNT)]
    return [cursor.fetchall() for cursor in cursors]


@step(aggregate=2)
def pipeline_in_a_transaction_reads_its_own_writes():
    with db.pipeline():
        before = db.execute(COUNT, ["held", 1])
        rows = [(20001,), (20002,)]
        db.cursor().executemany("INSERT INTO orders (id, status, quantity) VALUES (%s, 'held', 1)", rows)
        after = db.execute(COUNT, ["held", 1])
    yield before.fetchall(), after.fetchall()
    db.rollback()


@step(pipeline=1)
def pipeline_without_a_transaction_passes_after_a_write():
    with auto.pipeline():
        auto.execute("INSERT INTO orders (id, status, quantity) VALUES (20001, 'held', 1)")
        count = auto.execute(COUNT, ["held", 1])
        auto.execute("DELETE FROM orders WHERE id = 20001")
    return count.fetchall()


@step(rows=2)
def server_cursors():
    for options in [{"scrollable": True}, {"withhold": True, "binary": True}]:
        with db.cursor("found", **options) as cursor:
            cursor.execute(FIND, ["shipped", 7])
            yield cursor.fetchmany(10)
            if cursor.withhold:
                db.commit()
            else:
                cursor.scroll(-5)
            yield list(cursor)
    db.commit()


@step(aggregate=2)
def savepoints():
    with auto.transaction(force_rollback=True):
        auto.execute("DELETE FROM orders WHERE id < 1000")
        with auto.transaction(force_rollback=True):
            auto.execute("UPDATE orders SET total = total + 1 WHERE quantity = 3")
            yield auto.execute(COUNT, ["paid", 3]).fetchall()
        yield auto.execute(COUNT, ["paid", 3]).fetchall()


@step(aggregate=1, serializable=1)
def isolation_levels():
    for level in [psycopg.IsolationLevel.REPEATABLE_READ, psycopg.IsolationLevel.SERIALIZABLE]:
        db.isolation_level = level
        yield db.execute(COUNT, ["paid", 3]).fetchall()
        db.commit()


@step(rows=1)
def binary_copy():
    with auto.cursor().copy("COPY (SELECT * FROM orders WHERE customer_id = 9 ORDER BY note, id) TO STDOUT BINARY") as copy:
        return b"".join(copy)
