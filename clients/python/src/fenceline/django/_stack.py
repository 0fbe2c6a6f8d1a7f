"""Django imports a cache backend on first use. Only the call stack tells what it was doing by then."""

import inspect
from types import FrameType


def find_frame(*module_prefixes: str) -> FrameType | None:
    """The innermost frame of the caller's stack that is in one of these modules."""
    frame = inspect.currentframe()
    while frame and not str(frame.f_globals.get("__name__")).startswith(module_prefixes):
        frame = frame.f_back
    return frame
