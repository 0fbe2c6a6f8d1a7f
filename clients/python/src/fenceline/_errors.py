"""The package's exceptions."""


class Error(Exception):
    """The base of this package's errors. A loader's exceptions are raised unchanged."""


class Shed(Error):
    """The value is not cached, and the database must be spared. Fail or degrade the request."""

    def __init__(self, message: str = "the value is not cached, and the budget for loading it is used up") -> None:
        super().__init__(message)


class Unreachable(Error):
    """An invalidation did not reach the sidecar. A read never raises this, and calls its loader instead."""


class Refused(Error):
    """The sidecar's error, beginning with its code."""


class Cycle(Error):
    """A loader has read its own key, directly or through other loaders."""
