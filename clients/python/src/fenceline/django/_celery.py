"""Makes each Celery task a scope, with the token of the code that enqueued it."""

import importlib
import importlib.util
from typing import Any

from .._scope import active, scope, token

HEADER = "fenceline_token"


def _add_token(headers: dict[str, Any] | None = None, **_: Any) -> None:
    if headers is not None and (text := token()):
        headers[HEADER] = text


def _begin(task: Any, **_: Any) -> None:
    request = task.request
    if not request.is_eager:
        # A worker's task has nothing to do with what that thread did before.
        active.set(None)
    request.fenceline_scope = scope(request.get(HEADER) or (request.headers or {}).get(HEADER))
    request.fenceline_scope.__enter__()


def _end(task: Any, **_: Any) -> None:
    if opened := vars(task.request).pop("fenceline_scope", None):
        opened.__exit__(None, None, None)
    elif not task.request.is_eager:
        active.set(None)


def install() -> None:
    if importlib.util.find_spec("celery"):
        signals = importlib.import_module("celery.signals")
        signals.before_task_publish.connect(_add_token)
        signals.task_prerun.connect(_begin)
        signals.task_postrun.connect(_end)
