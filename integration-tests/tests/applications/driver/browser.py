"""A person's browser, whose requests may reach any pod."""

import http.client
import re
from dataclasses import dataclass
from http.cookies import SimpleCookie
from urllib.parse import urlencode, urlsplit


@dataclass
class Page:
    status: int
    headers: http.client.HTTPMessage
    location: str
    text: str

    def find(self, pattern):
        match = re.search(pattern, self.text, re.DOTALL)
        assert match, f"the page lacks {pattern}"
        return match[1]


class Browser:
    def __init__(self):
        self.cookies = {}
        self.requests = 0

    def get(self, port, path):
        """Follows redirects on the same pod. Any other status but 200 is a failure."""
        page = self._request(port, "GET", path)
        if page.location:
            return self.get(port, page.location)
        assert page.status == 200, f"GET {path} answered {page.status}"
        return page

    def post(self, port, path, form, referrer=""):
        """Returns where the answer redirects to, as every accepted form does."""
        headers = {"Content-Type": "application/x-www-form-urlencoded"} | ({"Referer": referrer} if referrer else {})
        page = self._request(port, "POST", path, urlencode(form), headers)
        assert page.location, f"POST {path} answered {page.status}"
        return page.location

    def _request(self, port, method, path, body=None, headers=None):
        cookies = "; ".join(f"{name}={value}" for name, value in self.cookies.items())
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=120)
        # One name for all pods, as behind a load balancer.
        headers = {"Host": "127.0.0.1"} | ({"Cookie": cookies} if cookies else {}) | (headers or {})
        connection.request(method, path, body, headers)
        response = connection.getresponse()
        text = response.read().decode()
        connection.close()
        self.requests += 1
        for header in response.headers.get_all("Set-Cookie", []):
            for name, cookie in SimpleCookie(header).items():
                self.cookies[name] = cookie.coded_value
                if cookie["max-age"] == "0":
                    del self.cookies[name]
        target = urlsplit(response.headers.get("Location", ""))
        return Page(response.status, response.headers, target.path + (f"?{target.query}" if target.query else ""), text)
