"""From a request's bytes to its op's handler. This runs on the socket thread, so nothing waits."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from slmserver.service.loop import pipeline
from slmserver.service.loop.pipeline import Job, Pipeline
from slmserver.service.monitoring.events import Events
from slmserver.service.monitoring.faults import as_refusal
from slmserver.service.wire import arguments, protocol
from slmserver.service.wire.protocol import Outcome, Refusal
from slmserver.service.wire.retries import Retries, Send


class Op(NamedTuple):
    handler: Callable[[Any, Job], None]
    changes: bool = False  # so a retry must not be applied again
    guards: tuple[Callable[[Any], None], ...] = ()  # each takes the arguments, and may refuse


class Dispatcher:
    def __init__(self, ops: Mapping[str, Op], work: Pipeline, events: Events) -> None:
        self._ops, self._work, self._events = ops, work, events
        self._retries = Retries(pipeline.MAX_PENDING)

    def handle(self, frames: list[bytes], send: Send, congested: bool) -> None:
        """Call `send` once with the reply, now or later and from another thread.

        A peer is `congested` if it has left too many large replies unread.
        """
        request_id, name, shot = None, "", None
        answer: Callable[[bytes, bool], None] | None = None

        def reply(outcome: Outcome) -> None:
            message, refused = protocol.encode(outcome, request_id), isinstance(outcome, Refusal)
            if answer:
                answer(message, not refused)
            else:
                send(message)
            if answer or refused:
                self._events.request(name, request_id, shot, outcome, job.received_s)

        job = Job(reply, time.perf_counter(), sum(map(len, frames)))
        try:
            request = protocol.decode(frames)
            request_id = request.get("id")
            name, given = arguments.parse(request)
            op, shot = self._ops[name], getattr(given, "shot", None)
            if congested and name != "status" and not op.changes:
                raise Refusal("busy", "this connection has too many replies unread")
            if op.changes:
                # A program that streams a move in every shot may number its frames alike each time.
                digest = protocol.digest(request)
                answer = self._retries.admit(request_id, digest, send, name == "set_traps")
                if answer is None:
                    return
            if given.deadline_ms is not None:
                job.deadline_s = job.received_s + given.deadline_ms / 1e3
            for guard in op.guards:
                guard(given)
            op.handler(given, job)
        except Exception as error:
            self._work.finish(job, as_refusal(error))
