"""What people do in Oscar's shop."""

import re
from typing import ClassVar

from traffic import Traffic

CSRF = r'name="csrfmiddlewaretoken" value="(.*?)"'


class OscarTraffic(Traffic):
    LOGGED_IN = 12
    READS: ClassVar = {
        "product": 45,
        "category": 25,
        "catalogue": 10,
        "basket": 6,
        "search": 5,
        "account": 4,
        "reviews": 3,
        "offers": 2,
    }
    WRITES: ClassVar = {"add_to_basket": 70, "review": 15, "rename": 15}
    OPEN_TO_VISITORS = ("add_to_basket", "review")

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.products = self.rows("select id, slug from catalogue_product where parent_id is null order by md5(upc)")
        self.categories = self.rows(
            """select string_agg(above.slug, '/' order by above.path), below.id
               from catalogue_category below join catalogue_category above on starts_with(below.path, above.path)
               group by below.id order by below.id"""
        )

    def public_paths(self):
        return [
            *(f"/catalogue/{slug}_{id}/" for id, slug in reversed(self.products)),
            *(f"/catalogue/category/{slugs}_{id}/" for slugs, id in self.categories),
            "/catalogue/",
        ]

    def product(self, _):
        return "/catalogue/{1}_{0}/".format(*self.popular(self.products))

    def category(self, _):
        return "/catalogue/category/{}_{}/".format(*self.popular(self.categories))

    def catalogue(self, _):
        return f"/catalogue/?page={self.popular([1, 2, 3, 4])}"

    def basket(self, _):
        return "/basket/"

    def search(self, _):
        return f"/search/?q={self.popular(self.products)[1].split('-')[-1]}"

    def account(self, person):
        return self.random.choice(["/accounts/profile/", "/accounts/orders/"]) if person.login else "/accounts/login/"

    def reviews(self, person):
        return f"{self.product(person)}reviews/"

    def offers(self, _):
        return "/offers/"

    def log_in(self, person, here, there):
        token = person.get(here, "/accounts/login/").find(CSRF)
        form = {"login-username": f"{person.login}@example.com", "login-password": "password", "login_submit": "1"}
        target = person.post(there, "/accounts/login/", form | {"csrfmiddlewaretoken": token})
        assert "Logout" in person.get(here, target).text, "a login did not last"

    def add_to_basket(self, person, here, there, _):
        def quantity(page):
            return sum(map(int, re.findall(r"<strong>Qty</strong> (\d+)", page.text)))

        path = self.product(person)
        page = person.get(here, path)
        id = int(path.rstrip("/").rsplit("_")[-1])
        # A product with variants has a page for each.
        (variant,) = self.rows("select coalesce(min(id), %s) from catalogue_product where parent_id = %s", id, id)[0]
        if "csrftoken" not in person.cookies:
            # Its own page has no form, and so gave no token.
            person.get(here, "/accounts/login/")
        form = {"quantity": 1, "child_id": variant, "csrfmiddlewaretoken": person.cookies["csrftoken"]}
        target = person.post(there, f"/basket/add/{id}/", form, referrer=f"http://127.0.0.1{path}")
        return quantity(person.get(here, target)) == quantity(page) + 1

    def review(self, person, here, there, mark):
        reviewed = "select product_id from reviews_productreview join auth_user u on u.id = user_id where username = %s"
        done = {id for (id,) in self.rows(reviewed, person.login)}
        id, slug = self.popular([product for product in self.products if product[0] not in done])
        path = f"/catalogue/{slug}_{id}/reviews/add/"
        form = {"title": mark, "body": "A good read.", "score": 4, "name": "Visitor", "email": "visitor@example.com"}
        target = person.post(there, path, form | {"csrfmiddlewaretoken": person.get(here, path).find(CSRF)})
        shown = int(person.get(here, target).find(r"Number of reviews</th>\s*<td>(\d+)"))
        return [(shown,)] == self.rows("select count(*) from reviews_productreview where product_id = %s", id)

    def rename(self, person, here, there, mark):
        path = "/accounts/profile/edit/"
        form = {"first_name": mark, "email": f"{person.login}@example.com"}
        target = person.post(there, path, form | {"csrfmiddlewaretoken": person.get(here, path).find(CSRF)})
        return mark in person.get(here, target).text

    def change_rare_page(self):
        self.database.execute("update catalogue_product set title = title || '!' where id = %s", [self.products[-1][0]])

    def write_in_sql(self):
        """A warehouse's feed, and an editor."""
        statement = self.weighted(
            {
                "update partner_stockrecord set num_in_stock = num_in_stock + 1 where product_id = %s": 60,
                "update partner_stockrecord set price = price + 0.01 where product_id = %s": 30,
                "update catalogue_product set description = description || ' New.' where id = %s": 10,
            }
        )
        self.database.execute(statement, [self.popular(self.products)[0]])
