from datetime import date, datetime, timezone
from decimal import Decimal
from uuid import UUID

import django
from django.conf import settings
from django.contrib.postgres.indexes import PostgresIndex
from django.core.paginator import Paginator
from django.db import connection, migrations, models, transaction
from django.db.migrations.state import ProjectState
from django.db.models import Avg, Count, Exists, Max, OuterRef, Q, Sum
from steps import DATABASE, METHOD, PORT, step

ENGINE = "django.db.backends.postgresql"
settings.configure(
    DATABASES={"default": {"ENGINE": ENGINE, "HOST": "127.0.0.1", "PORT": PORT, "USER": "postgres", "NAME": DATABASE}},
    USE_TZ=True,
    TIME_ZONE="Europe/Oslo",
)
django.setup()


class Customer(models.Model):
    name = models.TextField()
    country = models.CharField(max_length=2)

    class Meta:
        app_label = "shop"
        db_table = "customers"


class Order(models.Model):
    customer = models.ForeignKey(Customer, models.DO_NOTHING, null=True, related_name="orders")
    status = models.CharField(max_length=20, null=True)
    quantity = models.SmallIntegerField(null=True)
    total = models.DecimalField(max_digits=10, decimal_places=2, null=True)
    gift = models.BooleanField(null=True)
    placed_at = models.DateTimeField(null=True)
    ship_on = models.DateField(null=True)
    coupon = models.UUIDField(null=True)
    email = models.TextField(null=True)
    note = models.TextField(null=True)

    class Meta:
        app_label = "shop"
        db_table = "orders"


orders = Order.objects.order_by("note", "id")
paid = orders.filter(status="paid", gift=True)


def ids(objects):
    return [each.id for each in objects]


@step(rows=1)
def filters():
    found = orders.filter(
        Q(total__range=(Decimal("10.5"), 99)) | Q(coupon=UUID("00000000-0000-4000-8000-000000000003")),
        status__in=["new", "paid"],
        placed_at__gte=datetime(2024, 6, 1, tzinfo=timezone.utc),
        ship_on__lt=date(2024, 4, 1),
        gift=False,
    )
    return list(found.exclude(quantity__in=[1, 2]).exclude(customer=None).values_list())


@step(aggregate=6)
def text_lookups():
    yield orders.filter(email__icontains="O'HARA1").count()
    yield orders.filter(email__startswith="zoë").count()
    yield orders.filter(email__iendswith="0@EXAMPLE.COM").count()
    yield orders.filter(email__regex=r"^Bo\d@").count()
    yield orders.filter(status__iexact="PAID").count()
    yield orders.filter(Q(status__icontains="ew") | Q(email__icontains="ew")).count()


@step(aggregate=3)
def date_lookups():
    yield orders.filter(placed_at__year=2024).count()
    yield orders.filter(ship_on__year=2024, ship_on__month=2).count()
    yield orders.filter(placed_at__date=date(2024, 3, 31)).count()


@step(aggregate=3)
def aggregates_and_facets():
    yield paid.aggregate(Sum("total"), Avg("quantity"), Max("placed_at"), big=Count("id", filter=Q(quantity__gt=10)))
    yield list(orders.filter(gift=True).values("status").annotate(n=Count("id")).order_by("-n", "status"))
    yield list(paid.values_list("quantity", flat=True).order_by("quantity").distinct())


@step(aggregate=1, rows=1)
def counts_over_subqueries():
    yield paid.order_by()[:100].count()
    yield paid.values("customer").order_by().distinct().count()


@step(aggregate=1, rows=4)
def pages_and_single_rows():
    page = Paginator(paid.order_by("-placed_at"), 25).page(3)
    yield page.paginator.count, ids(page)
    yield paid.exists(), paid.latest("placed_at").id, orders.get(pk=77).email


@step(rows=4)
def relations():
    yield [order.customer.name for order in paid.filter(customer__country="CA").select_related("customer")]
    customers = Customer.objects.order_by("id")
    yield ids(customers.filter(Exists(paid.filter(customer=OuterRef("pk"), quantity=2))))
    yield ids(customers.filter(id__in=paid.filter(quantity=3).values("customer")))
    yield [sorted(ids(customer.orders.all())) for customer in customers.prefetch_related("orders")[:2]]


@step(rows=2)
def iterators_on_server_cursors():
    with transaction.atomic():
        yield ids(paid.iterator(chunk_size=100))
    # Outside a transaction the cursor is declared WITH HOLD.
    yield ids(paid.iterator(chunk_size=100))


@step(aggregate=2, row_locks=1)
def nested_atomic_blocks():
    with transaction.atomic():
        order = paid.select_for_update().first()
        order.status = "shipped"
        order.save()
        with transaction.atomic():
            Order.objects.bulk_create(Order(id=20000 + n, status="paid", gift=True) for n in range(5))
            yield paid.count()
            transaction.set_rollback(True)
        yield paid.count()
        transaction.set_rollback(True)


class SearchIndex(PostgresIndex):
    suffix = METHOD


migration = migrations.Migration("0001_initial", METHOD)
migration.operations = [
    migrations.CreateModel("Review", [("id", models.AutoField(primary_key=True)), ("stars", models.IntegerField())]),
    migrations.AddIndex("Review", SearchIndex(fields=["stars"], name=f"{METHOD}_stars")),
]
Review = migration.mutate_state(ProjectState()).apps.get_model(METHOD, "Review")


@step()
def migrate():
    with connection.schema_editor() as editor:
        migration.apply(ProjectState(), editor)
    return ids(Review.objects.bulk_create(Review(stars=stars) for stars in (5, 4, 5)))


@step(aggregate=1)
def use_the_new_index_and_migrate_back():
    yield Review.objects.filter(stars=5).count()
    with connection.schema_editor() as editor:
        migration.unapply(ProjectState(), editor)
