"""What has happened, noted in microseconds by whichever thread saw it, for another to report."""

import threading
import time
from collections import deque
from collections.abc import Iterator
from typing import Any

from slmserver.service.wire.protocol import Outcome, Refusal
from slmserver.solver import Frame

_MOST = 10_000  # beyond this the oldest are lost
_LONGEST_TEXT = 500

Event = tuple[str, dict[str, Any]]  # a topic and its fields


class Events:
    def __init__(self) -> None:
        self._queue: deque[Event] = deque(maxlen=_MOST)
        #: Cleared while frames follow so fast that another thread's turn would make one late.
        self.calm = threading.Event()
        self.calm.set()

    def add(self, topic: str, **fields: Any) -> None:
        self._queue.append((topic, {"unix_s": time.time(), **fields}))

    def frame(self, number: int, frame: Frame, **fields: Any) -> None:
        figures = {name: getattr(frame, name) for name in ("uniformity", "efficiency", "q_min")}
        usual = {"latency_ms": None, "sequence": None, "late": False, **figures}
        self.add("frame", frame=number, traps=len(frame.ids), **usual | fields)

    def request(
        self, op: str, request_id: object, shot: object, outcome: Outcome, received_s: float
    ) -> None:
        if isinstance(request_id, bytes):
            request_id = request_id[:_LONGEST_TEXT].hex()
        if isinstance(outcome, Refusal):
            result = {"code": outcome.code, "message": str(outcome)[:_LONGEST_TEXT]}
        else:
            result = {
                "code": "ok",
                **{k: outcome[k] for k in ("frame", "sequence") if k in outcome},
            }
        self.add(
            "request",
            op=op,
            id=request_id
            if isinstance(request_id, int | None)
            else str(request_id)[:_LONGEST_TEXT],
            shot=shot,
            total_ms=1e3 * (time.perf_counter() - received_s),
            **result,
        )

    def drain(self) -> Iterator[Event]:
        if not self.calm.is_set() and len(self._queue) < _MOST // 2:
            return
        for _ in range(len(self._queue)):
            yield self._queue.popleft()
