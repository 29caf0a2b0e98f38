"""Requests on their way to their replies. Any thread may use what is here."""

import math
import threading
import time
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

from slmserver.service.monitoring.faults import Faults
from slmserver.service.wire import protocol
from slmserver.service.wire.protocol import Outcome, Refusal
from slmserver.service.wire.sockets import Envelope, Router

MAX_PENDING = 256
MAX_PENDING_BYTES = 256 * 2**20
STOPPING = "the daemon is stopping"

Handler = Callable[[Any, "Job"], Any]


class Job:
    """One request. It gets exactly one reply, sent by whichever thread has the outcome."""

    op = ""
    id: object = None
    shot: object = None
    changes = False  # such a request is logged even if it succeeds
    queued_s, deadline_s = 0.0, math.inf
    refused = False
    answer: bytes | None = None
    #: Called with a refusal before that is sent.
    on_refusal: Callable[[Refusal], None] | None = None

    def __init__(self, backlog: "Backlog", router: Router, sender: Envelope, size: int) -> None:
        self.received_s, self.size_bytes = time.perf_counter(), size
        self._backlog, self._router, self._senders = backlog, router, [sender]

    def check_wanted(self) -> None:
        """Raise a refusal if the deadline has passed, or the request has its reply already."""
        if self.answer or time.perf_counter() > self.deadline_s:
            late = f"{1e3 * (self.deadline_s - self.received_s):.6g} ms"
            raise Refusal("expired", f"the request was not done within {late}, and was dropped")

    def reply(self, outcome: Outcome) -> None:
        """Send the reply. Only the first call counts."""
        backlog, answer = self._backlog, protocol.encode(outcome, self.id)
        with backlog.lock:
            if self.answer:
                return
            self.refused, self.answer = isinstance(outcome, Refusal), answer
            backlog.pending_bytes -= backlog.pending.pop(self, 0)
        if self.on_refusal and isinstance(outcome, Refusal):
            self.on_refusal(outcome)
        for sender in self._senders:
            self._router.send(sender, answer)
        self.on_refusal = None  # a job is remembered for longer than a sequence's frames
        if self.changes or self.refused:
            backlog.faults.events.request(self.op, self.id, self.shot, outcome, self.received_s)

    def reply_also_to(self, retry: "Job") -> None:
        """Give a retry of this request the same reply, now or when there is one."""
        with self._backlog.lock:
            if self.answer is None:  # the oldest are those most likely to have hung up
                self._senders = self._senders[-MAX_PENDING:] + retry._senders
                return
        self._router.send(retry._senders[0], self.answer)


class Backlog:
    """The jobs that the solver's thread has been given and that have no reply yet, in order."""

    def __init__(self, faults: Faults) -> None:
        self.faults, self.lock = faults, threading.Lock()
        self.pending: dict[Job, int] = {}  # with their sizes
        self.pending_bytes = 0
        self.stopping = False
        self.queue: SimpleQueue[tuple[Handler, Any, Job] | None] = SimpleQueue()

    def add(self, handler: Handler, given: Any, job: Job) -> None:
        """Queue a call of `handler(given, job)` for the solver's thread, or raise a refusal."""
        self.check_running()
        with self.lock:
            if self.faults.driver_hung:
                raise Refusal("driver_error", self.faults.current.get("driver", "it hangs"))
            size_bytes = self.pending_bytes + job.size_bytes
            if len(self.pending) >= MAX_PENDING or size_bytes > MAX_PENDING_BYTES:
                raise Refusal("busy", f"{len(self.pending)} requests are already waiting")
            self.pending[job], self.pending_bytes = job.size_bytes, size_bytes
        job.queued_s = time.perf_counter()
        self.queue.put((handler, given, job))

    def refuse_all(self, refusal: Refusal) -> None:
        """Send this refusal to every job that has no reply yet."""
        with self.lock:
            jobs = list(self.pending)
        for job in jobs:
            job.reply(refusal)

    def stop(self) -> None:
        """Let the solver's loop end at its next checkpoint, and the driver's after its write."""
        self.stopping = True
        self.queue.put(None)

    def check_running(self) -> None:
        """Raise a refusal if the daemon is stopping."""
        if self.stopping:
            raise Refusal("stopping", STOPPING)
