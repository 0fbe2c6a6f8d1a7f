"""Blocking connections to a sidecar."""

import contextlib
import os
from collections import deque
from typing import Any

import redis

from ._protocol import Command

# `Any`, since redis-py does not annotate this class's methods.
Connection: Any = redis.UnixDomainSocketConnection


class Connections:
    """Opens one for each concurrent command, and keeps them. It is safe across threads and forks."""

    def __init__(self, socket: str, timeout_s: float) -> None:
        self._socket, self._timeout_s, self._pid = socket, timeout_s, os.getpid()
        self._idle: deque[Connection] = deque()

    def call(self, command: Command) -> Any:
        """Returns the reply, also if it is an error. Raises `redis.RedisError` if there is none."""
        # An idle connection may be from before a restart of the sidecar. If it fails, open a new one.
        with contextlib.suppress(IndexError, redis.ConnectionError):
            return self._call_on(self._own_idle().pop(), command)
        self.close()
        return self._call_on(Connection(path=self._socket, socket_timeout=self._timeout_s, protocol=2), command)

    def close(self) -> None:
        """Closes the idle connections."""
        with contextlib.suppress(IndexError):
            while True:
                self._own_idle().pop().disconnect()

    def _own_idle(self) -> deque[Connection]:
        """A forked child must not use its parent's connections."""
        if self._pid != os.getpid():
            self._idle, self._pid = deque(), os.getpid()
        return self._idle

    def _call_on(self, connection: Connection, command: Command) -> Any:
        connection.send_command(*command)
        try:
            reply = connection.read_response()
        except redis.ResponseError as error:
            reply = error
        self._idle.append(connection)
        return reply
