"""What has happened, noted in microseconds by whichever thread saw it, for another to report."""

import threading
import time
from collections import deque
from collections.abc import Iterator
from typing import Any

from slmserver.service.wire.protocol import Outcome, Refusal
from slmserver.solver import Frame

_MOST = 10_000  # beyond this the oldest are lost
_RECORDS = 1000
_LONGEST_TEXT = 500

Event = tuple[str, dict[str, Any]]  # a topic and its fields


class Events:
    """A queue of events, which any thread may add to and the monitor drains."""

    def __init__(self) -> None:
        self._queue: deque[Event] = deque(maxlen=_MOST)
        #: The latest runs' records. It is replaced, not changed, so that any thread may read it.
        self.records: tuple[dict[str, Any], ...] = ()
        #: Cleared while frames follow so fast that another thread's turn would make one late.
        self.background_work_allowed = threading.Event()
        self.background_work_allowed.set()

    @property
    def runs(self) -> int:
        """How many runs have ended."""
        return self.records[-1]["run"] if self.records else 0

    def add(self, topic: str, **fields: Any) -> None:
        """Note an event with these fields and the time."""
        self._queue.append((topic, {"unix_s": time.time(), **fields}))

    def frame(
        self,
        number: int,
        frame: Frame,
        latency_ms: float | None = None,
        sequence: int | None = None,
        late: bool = False,
        figures: dict[str, float] | None = None,
    ) -> None:
        """Note a frame that has been shown. `figures` replace the frame's own."""
        fields = {
            "unix_s": time.time(),
            "frame": number,
            "traps": len(frame.ids),
            "latency_ms": latency_ms,
            "sequence": sequence,
            "late": late,
            "uniformity": frame.uniformity,
            "efficiency": frame.efficiency,
            "q_min": frame.q_min,
        }
        self._queue.append(("frame", fields | figures if figures else fields))

    def run(self, record: dict[str, Any]) -> None:
        """Note a run that has ended, and keep its record. Only the driver's thread calls this."""
        times_ms = record["frame_times_ms"]
        record = record | {
            "run": self.runs + 1,
            "duration_ms": times_ms[-1] if times_ms else None,
            "frame_times_ms": [],
        }
        self.records = (*self.records[1 - _RECORDS :], record | {"late_indices": []})
        self.add("run", **record)

    def request(
        self, op: str, request_id: object, shot: object, outcome: Outcome, received_s: float
    ) -> None:
        """Note a request that has had its reply."""
        if not isinstance(request_id, int | None):
            text = request_id.hex() if isinstance(request_id, bytes) else str(request_id)
            request_id = text[:_LONGEST_TEXT]
        total_ms = 1e3 * (time.perf_counter() - received_s)
        fields = {"op": op, "id": request_id, "shot": shot, "total_ms": total_ms, "code": "ok"}
        if isinstance(outcome, Refusal):
            fields["code"], fields["message"] = outcome.code, str(outcome)[:_LONGEST_TEXT]
        else:
            fields["frame"], fields["sequence"] = outcome.get("frame"), outcome.get("sequence")
        self._queue.append(("request", fields))

    def drain(self) -> Iterator[Event]:
        """Take the events out, oldest first. During a fast run they stay, unless they are many."""
        if not self.background_work_allowed.is_set() and len(self._queue) < _MOST // 2:
            return
        for _ in range(len(self._queue)):
            yield self._queue.popleft()
