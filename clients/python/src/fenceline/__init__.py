"""Reads through a Fenceline sidecar.

`Client` and `AsyncClient` handle leases, absent rows, STALE answers, the budget and a missing sidecar.
`fenceline.django.FencelineCache` is a cache backend for Django.
"""

from ._async import AsyncClient
from ._client import Client
from ._errors import Error, Refused, Shed, Unreachable
from ._protocol import Row

__all__ = ["AsyncClient", "Client", "Error", "Refused", "Row", "Shed", "Unreachable"]
