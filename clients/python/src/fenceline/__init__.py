"""Reads through a Fenceline sidecar.

`Client` and `AsyncClient` handle leases, absent rows, STALE answers, the budget and a missing sidecar.
`scope`, `note_commit` and `token` let a user read their own writes.
`fenceline.django.FencelineCache` is a cache backend for Django.
"""

from ._async import AsyncClient
from ._client import Client
from ._errors import Cycle, Error, Refused, Shed, Unreachable
from ._protocol import Row
from ._scope import note_commit, scope, token

__all__ = [
    "AsyncClient",
    "Client",
    "Cycle",
    "Error",
    "Refused",
    "Row",
    "Shed",
    "Unreachable",
    "note_commit",
    "scope",
    "token",
]
