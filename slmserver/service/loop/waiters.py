"""Requests whose replies are held back until a run has ended."""

import threading
import time
from collections.abc import Callable
from typing import Any

from slmserver.service.loop.jobs import MAX_PENDING, Job
from slmserver.service.wire.protocol import Outcome, Refusal

# The Python client sends its timeout as the deadline, and must time out before `expired` comes.
_GRACE_S = 0.5

#: It gives the reply, or None if it is too early for that.
Answer = Callable[[], dict[str, Any] | None]


class Waiters:
    """A bounded list of requests that wait for their answers. Any thread may use it."""

    def __init__(self) -> None:
        self._waiting: dict[Job, Answer] = {}  # oldest first
        self._lock = threading.Lock()

    def add(self, job: Job, answer: Answer) -> None:
        """Reply to the job now if it has an answer, or else in a later `reply_to_due`."""
        with self._lock:
            self._waiting[job] = answer
        self.reply_to_due()

    def reply_to_due(self) -> None:
        """Reply to those that have an answer, have expired, or are too many."""
        with self._lock:
            outcomes: dict[Job, Outcome] = {}
            for job, answer in self._waiting.items():
                if (reply := answer()) is not None:
                    outcomes[job] = reply
                elif time.perf_counter() > job.deadline_s + _GRACE_S:
                    outcomes[job] = _expired()
            for job in outcomes:
                del self._waiting[job]
            if len(self._waiting) > MAX_PENDING:
                job, refusal = self._giving_way()
                outcomes[job] = refusal
                del self._waiting[job]
        for job, outcome in outcomes.items():
            job.reply(outcome)

    def _giving_way(self) -> tuple[Job, Refusal]:
        """Choose the request that leaves a full list, and its reply."""
        first_due = min(self._waiting, key=lambda job: job.deadline_s)
        if time.perf_counter() > first_due.deadline_s:
            return first_due, _expired()
        # ZeroMQ does not tell who has hung up. Taking the middle one admits every newcomer, and
        # spares the program that began to wait before the others piled up.
        middle = list(self._waiting)[len(self._waiting) // 2]
        return middle, Refusal("busy", f"{MAX_PENDING} other requests are waiting; ask again")


def _expired() -> Refusal:
    return Refusal("expired", "the run had not ended by the deadline")
