"""Makes threads and thread pools work in the scope, and for the loaders, of the code that gave them their work."""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from .._fills import loads, running_loads
from .._scope import Scope, active
from ._blocks import Wish, wish


def _bound(work: Callable[..., Any]) -> Callable[..., Any]:
    scope, enclosing = active.get(), tuple(running_loads())
    if scope and scope.is_ambient and not enclosing:
        # Unrelated threads must not share their misses and doubts, but each should see its starter's writes.
        token, scope = scope.token(), Scope(is_ambient=True)
        scope.note_token(token)

    # The work may outlive a block, so it only follows one that leaves the cache out.
    inherited = Wish.UNCACHED if wish.get() in (Wish.UNCACHED, Wish.FOR_WRITE) else None

    def run(*args: Any, **kwargs: Any) -> Any:
        outer_scope, outer_loads, outer_wish = active.set(scope), loads.set(enclosing), wish.set(inherited)
        try:
            return work(*args, **kwargs)
        finally:
            active.reset(outer_scope)
            loads.reset(outer_loads)
            wish.reset(outer_wish)

    return run


def install() -> None:
    start = threading.Thread.start
    submit: Callable[..., Any] = ThreadPoolExecutor.submit

    @functools.wraps(start)
    def start_in_scope(thread: Any) -> None:
        if active.get() is not None:
            bound = _bound(thread.run)

            def run() -> None:
                # The attribute refers back to the thread, which would keep the scope until a garbage collection.
                vars(thread).pop("run", None)
                bound()

            thread.run = run
        start(thread)

    @functools.wraps(submit)
    def submit_in_scope(pool: ThreadPoolExecutor, work: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        # A subclass may send its work to another interpreter, which a closure cannot reach.
        is_local = type(pool).__name__ != "InterpreterPoolExecutor"
        return submit(pool, _bound(work) if is_local else work, *args, **kwargs)

    threading.Thread.start = start_in_scope  # type: ignore[method-assign, assignment]
    ThreadPoolExecutor.submit = submit_in_scope  # type: ignore[method-assign, assignment]
