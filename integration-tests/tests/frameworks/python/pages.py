"""Whose pages are stored, with `cache_page` and with the site-wide middleware. The argument is a sidecar's socket."""

import itertools
import sys
import unittest

import django
from django.conf import settings
from django.contrib import messages
from django.http import HttpResponse
from django.middleware.csrf import get_token, rotate_token
from django.test import Client, override_settings
from django.urls import path
from django.views.decorators.cache import cache_page

USUAL = [
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
]
UPDATE, FETCH = (f"django.middleware.cache.{name}CacheMiddleware" for name in ("Update", "FetchFrom"))
settings.configure(
    CACHES={"default": {"BACKEND": "fenceline.django.FencelineCache", "LOCATION": sys.argv[1]}},
    MIDDLEWARE=["fenceline.django.FencelineMiddleware", *USUAL],
    SESSION_ENGINE="django.contrib.sessions.backends.signed_cookies",
    ROOT_URLCONF=__name__,
    ALLOWED_HOSTS=["*"],
    SECRET_KEY="only for tests",
)
django.setup()

numbers, urlpatterns = itertools.count(), []


def route(view):
    urlpatterns.append(path(name := f"view{next(numbers)}", view))
    return f"/{name}"


def post(client, work):
    client.post(route(lambda request: work(request) and None or HttpResponse()))


def returning_visitor():
    post(client := Client(), get_token)
    return client


def usual(request, _=None):
    """What a shop's layout does."""
    return get_token(request), request.session.get("user"), [str(each) for each in messages.get_messages(request)]


class Decorator(unittest.TestCase):
    cached = staticmethod(cache_page(3600))

    def page(self, work):
        """Each rendering has another number."""

        def view(request):
            response = HttpResponse()
            response.content = f"{next(numbers)} {work(request, response)}"
            return response

        return route(self.cached(view))

    def is_kept(self, client, url, **headers):
        return client.get(url, **headers).content == client.get(url, **headers).content

    def test_page_with_a_form_is_kept_for_its_own_visitor_alone(self):
        url, alice, bob = self.page(usual), returning_visitor(), returning_visitor()
        first, again = alice.get(url), alice.get(url)
        self.assertEqual((again.content, again["Vary"], again.cookies), (first.content, "Cookie", {}))
        self.assertIn("csrftoken", first.cookies)
        others = [client.get(url).content for client in (bob, Client(), Client())]
        self.assertEqual(len({first.content, *others}), 4)
        self.assertEqual([alice.get(url).content, bob.get(url).content], [first.content, others[0]])

    def test_kept_token_is_accepted_from_its_visitor(self):
        url, visitor = self.page(lambda request, _: get_token(request)), Client(enforce_csrf_checks=True)
        _, stored, served = (visitor.get(url).content.decode().split()[1] for _ in range(3))
        answer = visitor.post(route(lambda _: HttpResponse()), {"csrfmiddlewaretoken": served})
        self.assertEqual((served, answer.status_code), (stored, 200))

    def test_page_is_not_kept_without_a_valid_csrf_cookie(self):
        url = self.page(usual)
        for cookie in ("", "other=1", "csrftoken=short"):
            self.assertNotEqual(*(Client().get(url, HTTP_COOKIE=cookie).content for _ in range(2)))

    def test_page_that_changes_a_cookie_or_the_session_is_not_kept(self):
        changes = [
            lambda request, _: rotate_token(request),
            lambda request, _: request.session.update({"user": "alice"}),
            lambda request, _: messages.info(request, "hello"),
            lambda _, response: response.set_cookie("seen", "2"),
            lambda _, response: response.set_cookie("seen", "1", max_age=0),
        ]
        cookie = f"seen=1; csrftoken={'a' * 32}"
        for change in changes:
            url = self.page(lambda request, response, change=change: (usual(request), change(request, response)))
            self.assertNotEqual(*(Client().get(url, HTTP_COOKIE=cookie).content for _ in range(2)))
        url = self.page(lambda request, response: (usual(request), response.set_cookie("seen", "1")))
        self.assertEqual(*(Client().get(url, HTTP_COOKIE=cookie).content for _ in range(2)))

    def test_message_is_shown_once_and_its_page_is_not_kept(self):
        url, visitor = self.page(usual), returning_visitor()
        self.assertTrue(self.is_kept(visitor, url))
        post(visitor, lambda request: messages.info(request, "hello"))
        cookie = "; ".join(f"{name}={each.coded_value}" for name, each in visitor.cookies.items())
        self.assertNotEqual(*(Client().get(url, HTTP_COOKIE=cookie).content for _ in range(2)))
        self.assertEqual([b"hello" in visitor.get(url).content for _ in range(2)], [True, False])

    def test_page_with_a_form_is_not_kept_for_a_session_with_data_or_for_credentials(self):
        url, visitor = self.page(usual), returning_visitor()
        self.assertFalse(self.is_kept(visitor, url, HTTP_AUTHORIZATION="Bearer 1"))
        post(visitor, lambda request: request.session.update({"user": "alice"}))
        self.assertFalse(self.is_kept(visitor, url))


class SiteWide(Decorator):
    cached = staticmethod(lambda view: view)

    def setUp(self):
        overridden = override_settings(MIDDLEWARE=[settings.MIDDLEWARE[0], UPDATE, *USUAL, FETCH])
        overridden.enable()
        self.addCleanup(overridden.disable)


if unittest.main(argv=sys.argv[:1], exit=False).result.wasSuccessful():
    print("passed")
