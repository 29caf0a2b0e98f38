"""The socket thread: from a request's bytes to its op's handlers. Nothing here waits."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from slmserver.service.loop.jobs import Backlog, Handler, Job
from slmserver.service.loop.sequences import Sequences
from slmserver.service.monitoring.faults import as_refusal
from slmserver.service.ops.lease import Lease
from slmserver.service.wire import arguments, protocol
from slmserver.service.wire.protocol import Refusal
from slmserver.service.wire.sockets import Router

_REMEMBERED_IDS = 1024
_LONGEST_ID = 256


class Op(NamedTuple):
    """What an op changes, and its handlers.

    Each handler takes the job second, and either may reply to it or raise.
    """

    #: A change needs the lease, and a retry is not applied again. The panel is barred during a run.
    changes: Literal["nothing", "daemon", "panel"]
    at_once: Handler | None = None  # on the socket thread, with the request's arguments
    in_turn: Handler | None = None  # on the solver's thread, with them or what `at_once` returned


class Dispatcher:
    """The socket thread's loop, which checks each request and passes it to its op."""

    def __init__(
        self,
        router: Router,
        ops: Mapping[str, Op],
        backlog: Backlog,
        lease: Lease,
        sequences: Sequences,
    ) -> None:
        self._router, self._ops, self._backlog = router, ops, backlog
        self._lease, self._sequences, self._retries = lease, sequences, _Retries()

    def run(self) -> None:
        """Handle requests until the router stops."""
        while message := self._router.receive():
            sender, frames, congested = message
            job = Job(self._backlog, self._router, sender, len(frames[0]))
            try:
                self._handle(protocol.decode(frames), job, congested)
            except Exception as error:
                job.reply(as_refusal(error))

    def _handle(self, request: dict[str, Any], job: Job, congested: bool) -> None:
        job.id = request.get("id")
        job.op, given = arguments.parse(request)
        changes, at_once, in_turn = self._ops[job.op]
        if "shot" in request:
            job.shot = getattr(given, "shot", None)
        if given.deadline_ms is not None:
            job.deadline_s = job.received_s + given.deadline_ms / 1e3
        if changes != "nothing":
            if first := self._retries.first_try(job, request):
                first.reply_also_to(job)
                return
            job.changes = True
            self._lease.admit(given.holder)
            if changes == "panel":
                self._sequences.check_free()
        elif congested and job.op != "status":
            raise Refusal("busy", "this connection has too many replies unread")
        checked = at_once(given, job) if at_once else given
        if in_turn and not job.answer:
            self._backlog.add(in_turn, checked, job)


class _Retries:
    """The recent changes, by which a retry is known.

    A retry has the id and the content of the last request with that id, which did not fail.

    A program may number a move's frames alike in every shot, so `set_traps` can repeat only the
    newest change. That one is kept whole, which spares each frame the making of a digest.
    """

    def __init__(self) -> None:
        self._by_id: dict[object, tuple[Job, int | None]] = {}
        self._newest: tuple[Job, dict[str, Any]] | None = None

    def first_try(self, job: Job, request: dict[str, Any]) -> Job | None:
        """The job that this one repeats. If there is none, this one is remembered."""
        if job.id is None or (isinstance(job.id, str | bytes) and len(job.id) > _LONGEST_ID):
            self._newest = None
            return None
        by_id, newest = self._by_id, self._newest
        digest = None if job.op == "set_traps" else protocol.digest(request)
        if (known := by_id.get(job.id)) and not known[0].refused and known[1] == digest:
            kept = newest[1] if newest and newest[0] is known[0] else None
            if digest is not None or (kept and protocol.digest(kept) == protocol.digest(request)):
                return known[0]
        by_id.pop(job.id, None)
        if by_id and next(reversed(by_id.values()))[0].refused:  # it must not crowd others out
            by_id.popitem()
        by_id[job.id], self._newest = (job, digest), (job, request) if digest is None else None
        if len(by_id) > _REMEMBERED_IDS:
            del by_id[next(iter(by_id))]
        return None
