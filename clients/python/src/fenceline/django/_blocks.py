"""Blocks of code that ask for the query cache, or leave it out."""

import functools
from collections.abc import Callable
from contextvars import ContextVar, Token
from enum import Enum, auto
from typing import Any, TypeVar, cast

from asgiref.sync import iscoroutinefunction
from django.template.response import SimpleTemplateResponse

Function = TypeVar("Function", bound=Callable[..., Any])


class Wish(Enum):
    CACHED = auto()
    UNCACHED = auto()
    # What is read decides a write, so no inner block can ask for the cache.
    FOR_WRITE = auto()


# That of the innermost block. Outside any, the scope decides.
wish: ContextVar[Wish | None] = ContextVar("fenceline_wish", default=None)


class Block:
    """A context manager and a decorator, for plain and asynchronous code."""

    def __init__(self, wanted: Wish, on_enter: Callable[[], None] = lambda: None) -> None:
        self._wanted, self._on_enter = wanted, on_enter
        self._outer: list[Token[Wish | None]] = []

    def __enter__(self) -> None:
        self._on_enter()
        self._outer.append(wish.set(Wish.FOR_WRITE if wish.get() is Wish.FOR_WRITE else self._wanted))

    def __exit__(self, *_: object) -> None:
        wish.reset(self._outer.pop())

    async def __aenter__(self) -> None:
        self.__enter__()

    async def __aexit__(self, *_: object) -> None:
        self.__exit__()

    def __call__(self, function: Function) -> Function:
        if isinstance(function, type) or not callable(function):
            raise TypeError(f"{function!r} is no function; for a class-based view, use Django's `method_decorator`")

        def call(*args: Any, **kwargs: Any) -> Any:
            with Block(self._wanted, self._on_enter):
                return self._with_template(function(*args, **kwargs))

        async def call_async(*args: Any, **kwargs: Any) -> Any:
            with Block(self._wanted, self._on_enter):
                return self._with_template(await function(*args, **kwargs))

        return cast(Function, functools.wraps(function)(call_async if iscoroutinefunction(function) else call))

    def _with_template(self, result: Any) -> Any:
        """A view's template is rendered after the view has returned, and often runs its queries."""
        if isinstance(result, SimpleTemplateResponse) and not result.is_rendered:
            inner = result.render

            def render() -> Any:
                # A response with this attribute could not be pickled for the page cache.
                vars(result).pop("render", None)
                with Block(self._wanted, self._on_enter):
                    return inner()

            vars(result)["render"] = render
        return result
