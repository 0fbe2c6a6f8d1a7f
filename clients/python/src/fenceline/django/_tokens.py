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
    response[HEADER] = signed = Signer(salt=_SALT).sign(str(token))
    response.set_cookie(COOKIE, signed, max_age=LIFE_S, secure=request.is_secure(), httponly=True, samesite="Lax")
