"""Makes the shop's tables, and fills them through Oscar's models."""

import io
import random
from decimal import Decimal

import django
from django.core.files.base import ContentFile
from django.core.management import call_command
from faker import Faker
from PIL import Image

django.setup()

from django.apps import apps
from django.contrib.auth.models import User
from django.contrib.flatpages.models import FlatPage
from django.db import transaction
from oscar.apps.catalogue.categories import create_from_breadcrumbs
from oscar.core.loading import get_model
from oscar.core.thumbnails import get_thumbnailer
from oscar.test import factories

PRODUCTS, CUSTOMERS = 120, 60
BOOKS = ["Fiction > Crime", "Fiction > Fantasy", "Fiction > Classics", "Non-fiction > History", "Non-fiction > Science"]

random.seed(1)
Faker.seed(1)
fake = Faker()


def add_image(product):
    image = io.BytesIO()
    Image.new("RGB", (400, 600), fake.color()).save(image, "JPEG")
    original = product.images.create(original=ContentFile(image.getvalue(), f"{product.upc}.jpg")).original
    for size in ("x155", "100x100", "200x200", "440x400"):
        get_thumbnailer().generate_thumbnail(original, size=size, upscale=False)


def add_product(number, customers):
    """Every tenth is a shirt in three sizes, and the others are books."""
    price, upc = Decimal(random.randrange(500, 6000)) / 100, f"978{number:010}"
    text = {"title": fake.catch_phrase(), "description": fake.paragraph(8), "upc": upc}
    stock = {"price": price, "num_in_stock": 500, "partner_name": "Warehouse"}
    if number % 10 == 9:
        product = factories.create_product(product_class="Shirt", structure="parent", **text)
        for size in "SML":
            child = product.children.create(structure="child", title=f"{product.title} ({size})", upc=upc + size)
            factories.create_stockrecord(child, partner_sku=child.upc, **stock)
        category = "Clothing > Shirts"
    else:
        attributes = {"author": fake.name(), "publisher": fake.company()}
        product = factories.create_product(
            product_class="Book", attributes=attributes, partner_sku=upc, **text, **stock
        )
        category = f"Books > {random.choice(BOOKS)}"
    product.categories.add(create_from_breadcrumbs(category))
    add_image(product)
    for customer in random.sample(customers, random.choice([0, 0, 1, 2, 4, 9])):
        product.reviews.create(user=customer, score=random.randint(1, 5), title=fake.sentence(4), body=fake.paragraph())
    return product


def fill():
    customers = [
        User.objects.create_user(f"user{n}", f"user{n}@example.com", "password", first_name=fake.first_name())
        for n in range(CUSTOMERS)
    ]
    products = [add_product(number, customers) for number in range(PRODUCTS)]
    for product in products[::3]:
        for ranking, other in enumerate(random.sample([each for each in products if each != product], 3)):
            product.primary_recommendations.create(recommendation=other, ranking=ranking)
    sale = get_model("offer", "Range").objects.create(name="Sale", is_public=True)
    for product in random.sample(products, 12):
        sale.add_product(product)
    factories.create_offer(name="A fifth off the sale", product_range=sale)
    FlatPage.objects.create(url="/about/", title="About us", content=fake.paragraph(20)).sites.add(1)


call_command("migrate", verbosity=0)
# One pass at the end indexes much faster than one for each save.
apps.get_app_config("haystack").signal_processor.teardown()
with transaction.atomic():
    fill()
call_command("rebuild_index", interactive=False, verbosity=0)
