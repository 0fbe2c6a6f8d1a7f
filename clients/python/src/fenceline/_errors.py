class Error(Exception):
    """The base of this package's errors. A loader's own are passed on as they are."""


class Shed(Error):
    """The value is not cached, and the database must be spared. Fail or degrade the request."""

    def __init__(self, message: str = "the value is not cached, and the budget for loading it is used up") -> None:
        super().__init__(message)


class Unreachable(Error):
    """The sidecar did not hear of an invalidation. A read falls through instead."""


class Refused(Error):
    """The sidecar's error, beginning with its code."""
