"""Visits shop.py in two pods. The arguments are the classes to run."""

import http.client
import http.cookies
import os
import subprocess
import sys
import time
import unittest

import redis
import shop
from django.core.management import call_command
from django.core.signing import Signer
from django.utils.http import parse_http_date

MIDDLEWARE = "fenceline.django.FencelineMiddleware"


def start(**environment):
    """Starts the site in both pods, and returns its ports."""
    servers = []
    for pod in "01":
        variables = {**os.environ, **environment, "POD": pod}
        servers.append(subprocess.Popen([sys.executable, "-B", shop.__file__], env=variables, stdout=subprocess.PIPE))
        for end in (servers[-1].stdout.close, servers[-1].wait, servers[-1].kill):
            unittest.addModuleCleanup(end)
    return [int(server.stdout.readline()) for server in servers]


class Browser:
    def __init__(self, host="shop.test"):
        self.host, self.cookies = host, {}

    def visit(self, port, path, method="GET", headers=None, status=200):
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=90)
        cookie = {"Cookie": "; ".join(f"{name}={value}" for name, value in self.cookies.items())}
        connection.request(method, path, headers={"Host": self.host, **cookie, **(headers or {})})
        with connection.getresponse() as response:
            self.headers, self.status, text = response.headers, response.status, response.read().decode()
        connection.close()
        assert status in (None, self.status), (path, self.status, text)
        for line in self.headers.get_all("Set-Cookie", []):
            self.cookies.update({name: each.coded_value for name, each in http.cookies.SimpleCookie(line).items()})
        return text


def visit(port, path, **options):
    return Browser().visit(port, path, **options)


def setUpModule():
    call_command("migrate", verbosity=0)
    shop.catch_up()


class Anywhere(unittest.TestCase):
    """With only the CACHES setting."""

    @classmethod
    def setUpClass(cls):
        cls.pods = cls.a, cls.b = start()

    def versions(self, path):
        return [visit(pod, path).split()[0] for pod in self.pods]

    def test_value_of_a_transaction_that_is_rolled_back_is_never_served(self):
        self.assertEqual(visit(self.a, "/rolled_back/10"), "-1")
        self.assertEqual([self.versions(f"/item/{id}") for id in (10, 11, 12)], [["1", "1"]] * 3)

    def test_transaction_reads_its_own_write_and_not_the_cached_row(self):
        shop.until(lambda: visit(self.a, "/item/15") == "1 hit")
        self.assertEqual(visit(self.a, "/rolled_back/15"), "-1")

    def assert_private(self, pods, folder, host):
        alice = Browser(host)
        alice.visit(pods[0], "/log_in/alice")
        for page in ("greeting", "late_greeting", "form"):
            with self.subTest(page):
                own = alice.visit(pods[0], f"{folder}/{page}")
                seen = [Browser(host).visit(pod, f"{folder}/{page}") for pod in (*pods, pods[0])]
                self.assertNotIn(own, seen)
                self.assertEqual(len(set(seen)), 3 if page == "form" else 1)
                self.assertNotRegex(alice.headers.get("Cache-Control", ""), "max-age=[1-9]")

    def assert_kept_only_here(self, pod, path, host):
        browser = Browser(host)
        shop.until(lambda: browser.visit(pod, path) == browser.visit(pod, path))
        self.assertEqual(browser.headers["Cache-Control"], "max-age=0")
        self.assertLessEqual(parse_http_date(browser.headers["Expires"]), time.time())
        self.assertEqual((browser.cookies, browser.headers["Vary"]), ({}, None))

    def test_page_that_used_the_session_or_a_csrf_token_reaches_no_stranger(self):
        self.assert_private(self.pods, "/cached", "decorator.test")

    def test_page_is_cached_but_not_by_browsers(self):
        self.assert_kept_only_here(self.a, "/cached/public", "decorator.test")

    def test_site_wide_cache_does_the_same(self):
        update, fetch = (f"django.middleware.cache.{name}CacheMiddleware" for name in ("Update", "FetchFrom"))
        pods = start(OUTER_MIDDLEWARE=update, INNER_MIDDLEWARE=fetch)
        self.assert_private(pods, "", "site.test")
        self.assert_kept_only_here(pods[0], "/public", "site.test")

    def assert_keeps_every_save(self, pods):
        browser, words = Browser(), [str(n) for n in range(40)]
        saved = [browser.visit(pods[int(word) % 2], f"/append/{word}") for word in words]
        self.assertEqual(saved[-1].split(), words)

    def test_cached_db_session_loses_no_save(self):
        self.assert_keeps_every_save(self.pods)

    def test_cache_session_loses_no_save(self):
        self.assert_keeps_every_save(start(SESSIONS="cache"))

    def test_set_after_a_miss_does_not_store_a_row_that_has_changed(self):
        self.assertEqual(visit(self.a, "/get_then_set/20?change"), "1 miss")
        self.assertEqual(self.versions("/get_then_set/20"), ["2", "2"])

    def test_get_then_set_hits_when_the_pods_take_turns(self):
        answers = [visit(self.pods[turn % 2], "/get_then_set/21") for turn in range(40) if not time.sleep(0.03)]
        self.assertGreaterEqual(answers.count("1 hit"), 38)

    def test_fragment_does_not_keep_a_row_that_changed_after_the_view_loaded_it(self):
        self.assertEqual(visit(self.a, "/fragment/30?change"), "1")
        self.assertEqual(self.versions("/fragment/30"), ["2", "2"])

    def test_fragment_ends_with_the_rows_that_its_view_named(self):
        self.assertEqual(self.versions("/fragment/31"), ["1", "1"])
        shop.change(31)
        self.assertEqual(self.versions("/fragment/31"), ["2", "2"])

    def test_value_ends_with_an_inner_one_that_was_a_hit(self):
        shop.until(lambda: [visit(pod, "/item/40") for pod in self.pods] == ["1 hit"] * 2)
        self.assertEqual(self.versions("/nested/40"), ["1", "1"])
        shop.change(40)
        self.assertEqual(self.versions("/nested/40"), ["2", "2"])


class OwnWrites(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        cls.pods = cls.a, cls.b = start(OUTER_MIDDLEWARE=MIDDLEWARE)

    def test_each_of_1000_posts_shows_after_its_redirect_to_the_other_pod_and_others_still_hit(self):
        shop.until(lambda: [visit(pod, "/item/50") for pod in self.pods] == ["1 hit"] * 2)
        author, shown, were_cached, others_hits = Browser(), 0, 0, 0
        for turn in range(1000):
            # A row that changed a moment ago is not cached, and would show the write even without a token.
            id, here, there = 500 + turn % 500, self.pods[turn % 2], self.pods[1 - turn % 2]
            visit(there, f"/item/{id}")
            were_cached += visit(there, f"/item/{id}").endswith("hit")
            author.visit(here, f"/post/{id}?version={turn + 2}", "POST", status=302)
            shown += author.visit(there, author.headers["Location"]).split()[0] == str(turn + 2)
            others_hits += visit(there, "/item/50") == "1 hit"
        print(f"{shown} of 1000 shown, {were_cached} cached before; {others_hits} hits of another user")
        self.assertEqual(shown, 1000)
        self.assertEqual(others_hits, 1000)
        self.assertGreaterEqual(were_cached, 500)

    def test_api_client_sends_the_header_back_and_a_get_has_no_token(self):
        shop.until(lambda: visit(self.b, "/item/51") == "1 hit")
        client = Browser()
        client.visit(self.a, "/post/52?version=2", "POST", status=302)
        self.assertRegex(client.headers["Set-Cookie"], "HttpOnly; Max-Age=600; Path=/; SameSite=Lax$")
        token = {"Fenceline-Token": client.headers["Fenceline-Token"]}
        reader = Browser()
        self.assertEqual(reader.visit(self.b, "/item/51", headers=token), "1 miss")
        self.assertEqual([reader.headers[name] for name in ("Set-Cookie", "Fenceline-Token", "Vary")], [None] * 3)

    def test_bad_token_costs_at_most_that_request_a_miss(self):
        shop.until(lambda: visit(self.a, "/item/53") == "1 hit")
        sign, now = Signer(salt="fenceline.token").sign, int(time.time() * 1000)
        ignored = [str(now), f"{now}:forged", "\xff:\xfe", "x" * 5000]
        ignored += map(sign, ["1", "-1", "", "9" * 40, f"{now}_7"])
        ignored += [sign(f"0_{'a' * 16}-{1 << 64}_{now}"), sign(f"0_{'a' * 16}-1_{now - 31_000}")]
        for token in ignored:
            self.assertEqual(visit(self.a, "/item/53", headers={"Fenceline-Token": token}), "1 hit", token)
        for token in (sign(str(now + 10**9)), sign(f"0_{'a' * 16}-1_{now}")):
            self.assertEqual(visit(self.a, "/item/53", headers={"Fenceline-Token": token}), "1 miss", token)
            self.assertEqual(visit(self.a, "/item/53"), "1 hit")
        client = Browser()
        client.visit(self.a, "/code?code=0", "POST", {"Fenceline-Token": sign(str(now + 10**9))})
        passed_on = client.headers["Fenceline-Token"].split(":")[0].split("_")[0]
        self.assertLessEqual(int(passed_on), time.time() * 1000 + 1)
        client.visit(self.a, "/code")


class WithTier(unittest.TestCase):
    """The keys are in a namespace with the default settings."""

    @classmethod
    def setUpClass(cls):
        cls.pods = start()

    def test_throttle_counts_across_pods_for_its_own_hour(self):
        browser, statuses = Browser(), []
        for turn in range(30):
            browser.visit(self.pods[turn % 2], "/throttled", status=None)
            statuses.append(browser.status)
        self.assertEqual(statuses, [200] * 10 + [429] * 20)
        with redis.Redis(unix_socket_path=shop.SOCKETS[0]) as pod:
            self.assertEqual(pod.execute_command("FL.DESCRIBE", "plain:1:throttle_anon_127.0.0.1"), [0, b"tier"])
        # The namespace would end a cached value after 30 s.
        time.sleep(31 if "FENCELINE_SWEEP" in os.environ else 0)
        browser.visit(self.pods[0], "/throttled", status=429)

    def test_lock_is_taken_once_and_no_count_is_lost(self):
        self.assertEqual([visit(self.pods[turn % 2], "/lock") for turn in range(6)], ["True"] + ["False"] * 5)
        self.assertEqual([int(visit(self.pods[turn % 2], "/count")) for turn in range(50)], list(range(1, 51)))

    def test_one_time_code_works_once_in_the_other_pod(self):
        for turn in range(20):
            here, there = self.pods[turn % 2], self.pods[1 - turn % 2]
            visit(here, f"/code?code={turn}", method="POST")
            self.assertEqual([visit(there, "/code"), visit(here, "/code")], [f"{turn} True", "None False"])


if unittest.main(exit=False).result.wasSuccessful():
    print("passed")
