"""The control lease. It guards against accidents, so the holder's name is all that it asks for."""

import time

from slmserver.service.loop.jobs import Job
from slmserver.service.loop.sequences import Sequences
from slmserver.service.wire.arguments import TakeLease
from slmserver.service.wire.protocol import Refusal


class Lease:
    """The control lease, which only the socket thread uses. It does not lapse during a run."""

    def __init__(self, sequences: Sequences) -> None:
        self._sequences = sequences
        self._holder: str | None = None
        self._duration_s = self._used_s = 0.0

    @property
    def holder(self) -> str | None:
        """The name that holds the lease, or None if it is free or has lapsed."""
        lapsed = self._holder and time.monotonic() > self._used_s + self._duration_s
        if lapsed and not self._sequences.active:
            self._holder = None
        return self._holder

    def admit(self, holder: str | None) -> None:
        """Refuse a change by anybody but the holder, whose every change renews the lease."""
        if self._holder and self.holder not in (None, holder):
            raise Refusal(
                "leased",
                f"{self._holder!r} holds the control lease; wait, or end it with "
                "`slmctl release --force`",
            )
        self._used_s = time.monotonic()

    def take(self, request: TakeLease, job: Job) -> None:
        """Take, renew or release the lease."""
        if request.duration_s and request.holder is None:
            raise Refusal("bad_value", "lease needs holder, a name for the program that takes it")
        if not request.force:
            self.admit(request.holder)
        self._holder = request.holder if request.duration_s else None
        self._duration_s, self._used_s = request.duration_s, time.monotonic()
        job.reply({"lease": self._holder})
