"""How a token travels between a user's requests: signed, in a cookie and in a header."""

import contextlib

from django.core.signing import BadSignature, Signer
from django.http import HttpRequest
from django.http.response import HttpResponseBase

from .._token import LIFE_S, Token

COOKIE = "fenceline_token"
HEADER = "Fenceline-Token"
_SALT = "fenceline.token"


def received(request: HttpRequest) -> Token:
    token = Token()
    for signed in (request.COOKIES.get(COOKIE), request.META.get("HTTP_FENCELINE_TOKEN")):
        if signed:
            with contextlib.suppress(BadSignature, UnicodeError):
                token = token.merged(Token.parse(Signer(salt=_SALT).unsign(signed)))
    return token


def send(token: Token, request: HttpRequest, response: HttpResponseBase) -> None:
    attach(Signer(salt=_SALT).sign(str(token)), request, response)


def attach(signed: str, request: HttpRequest, response: HttpResponseBase) -> None:
    response[HEADER] = signed
    response.set_cookie(COOKIE, signed, max_age=LIFE_S, secure=request.is_secure(), httponly=True, samesite="Lax")


def take_back(response: HttpResponseBase) -> str | None:
    """Removes the response's token, and returns it for `attach`."""
    response.cookies.pop(COOKIE, None)
    signed = response.get(HEADER)
    del response[HEADER]
    return signed
