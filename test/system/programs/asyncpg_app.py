import asyncio
import io
from datetime import date, datetime, timezone
from decimal import Decimal
from uuid import UUID

import asyncpg
from steps import URL, loop, step

db = loop.run_until_complete(asyncpg.connect(URL))

FIND = "SELECT * FROM orders WHERE status = $1 AND quantity = $2 ORDER BY note, id"
COUNT = "SELECT count(*) FROM orders WHERE status = $1 AND quantity = $2"


@step(rows=1)
async def every_type_as_binary():
    return await db.fetch(
        """SELECT * FROM orders WHERE placed_at > $1 AND ship_on <> $2 AND total < $3 AND gift = $4 AND coupon = ANY($5)
        AND channel = ANY($6) AND quantity = ANY($7::int[]) AND email LIKE $8 ORDER BY note, id""",
        datetime(2024, 2, 1, tzinfo=timezone.utc),
        date(2024, 3, 1),
        Decimal("400.005"),
        False,
        [UUID("00000000-0000-4000-8000-000000000002")],
        ["web", "phone"],
        [3, 13, None],
        "zoë%",
    )


@step(aggregate=1)
async def facets():
    return await db.fetch(
        """SELECT channel, gift, count(*), count(*) FILTER (WHERE total > $2), sum(total), avg(total), min(ship_on)
        FROM orders WHERE status = $1 GROUP BY 1, 2 ORDER BY 1, 2""",
        "paid",
        250,
    )


@step(rows=1, aggregate=8)
async def one_row_of_a_portal():
    counts = [await db.fetchval(COUNT, "paid", quantity) for quantity in range(1, 9)]
    return counts, await db.fetchrow(FIND, "paid", 1)


@step(rows=2)
async def explicit_statement():
    page = await db.prepare("SELECT id, total FROM orders WHERE gift = $1 ORDER BY total DESC, id LIMIT $2 OFFSET $3")
    pages = [await page.fetch(True, 10, offset) for offset in (0, 10)]
    return page.get_parameters(), page.get_attributes(), pages, page.get_statusmsg()


@step(rows=2, aggregate=1)
async def two_cursors_and_a_query_between_fetches():
    async with db.transaction():
        first = await db.cursor(FIND, "new", 1)
        results = [await first.fetch(5), await db.fetchval(COUNT, "new", 1), await first.forward(10)]
        results.append([row async for row in db.cursor(FIND, "new", 2, prefetch=20)])
        return results, await first.fetch(100)


@step(aggregate=2)
async def copy_in_under_a_savepoint():
    outer, inner = db.transaction(), db.transaction()
    await outer.start()
    await db.executemany("INSERT INTO orders (id, status, quantity) VALUES ($1, 'held', 1)", [(20001,), (20002,)])
    await inner.start()
    await db.copy_records_to_table("orders", records=[(20003, "held", 1)], columns=["id", "status", "quantity"])
    inside = await db.fetchval(COUNT, "held", 1)
    await inner.rollback()
    outside = await db.fetchval(COUNT, "held", 1)
    await outer.rollback()
    assert (inside, outside) == (3, 2)
    return inside, outside


@step(rows=1)
async def copy_out():
    output = io.BytesIO()
    return await db.copy_from_query(FIND, "paid", 2, output=output, format="csv"), output.getvalue()


@step(aggregate=12)
async def pool_that_resets_its_connections():
    async with asyncpg.create_pool(URL, min_size=3, max_size=3) as pool:
        return await asyncio.gather(*[pool.fetchval(COUNT, "shipped", quantity) for quantity in range(1, 13)])
