"""Requests that come twice are answered twice and applied once."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field

REMEMBERED = 1024
_LONGEST_ID = 256

Send = Callable[[bytes], None]


@dataclass(eq=False)
class _Request:
    digest: int
    reply: bytes | None = None
    waiting: list[Send] = field(default_factory=list)


class Retries:
    """A retry has the id and the content of the last request with that id, which did not fail."""

    def __init__(self, most_waiting: int) -> None:
        self._by_id: dict[object, _Request] = {}
        self._newest: object = None
        self._most_waiting = most_waiting
        self._lock = threading.Lock()

    def admit(
        self, request_id: object, digest: int, send: Send, at_once_only: bool
    ) -> Callable[[bytes, bool], None] | None:
        """None if this is a retry, which will be answered. Otherwise the way to send the reply.

        That takes the reply and whether it tells of success. With `at_once_only` a request is no
        retry if another came in between.
        """
        if isinstance(request_id, str | bytes) and len(request_id) > _LONGEST_ID:
            request_id = None
        if request_id is None:
            self._newest = None
            return lambda reply, ok: send(reply)
        with self._lock:
            known = self._by_id.get(request_id)
            if known and known.digest == digest and (not at_once_only or self._newest is known):
                if known.reply is not None:
                    send(known.reply)
                else:  # the oldest are those most likely to have hung up
                    known.waiting = [*known.waiting[-self._most_waiting :], send]
                return None
            self._by_id.pop(request_id, None)
            self._by_id[request_id] = self._newest = request = _Request(digest, waiting=[send])
            if len(self._by_id) > REMEMBERED:
                del self._by_id[next(iter(self._by_id))]

        def answer(reply: bytes, ok: bool) -> None:
            with self._lock:
                request.reply, waiting, request.waiting = reply, request.waiting, []
                if not ok and self._by_id.get(request_id) is request:
                    del self._by_id[request_id]
            for send in waiting:
                send(reply)

        return answer
