"""The control lease. It guards against accidents, so the holder's name is all that it asks for."""

import time
from collections.abc import Callable

from slmserver.service.loop.pipeline import Job
from slmserver.service.wire.arguments import TakeLease
from slmserver.service.wire.protocol import Refusal


class Lease:
    """For the socket thread. It does not lapse while `in_a_run`."""

    def __init__(self, in_a_run: Callable[[], bool]) -> None:
        self._in_a_run = in_a_run
        self._holder: str | None = None
        self._duration_s = self._used_s = 0.0

    @property
    def holder(self) -> str | None:
        if time.monotonic() > self._used_s + self._duration_s and not self._in_a_run():
            self._holder = None
        return self._holder

    def admit(self, holder: str | None) -> None:
        """Refuse a change by anybody but the holder, whose every change renews the lease."""
        if self.holder not in (None, holder):
            raise Refusal(
                "leased",
                f"{self._holder!r} holds the control lease; wait, or end it with "
                "`slmctl release --force`",
            )
        self._used_s = time.monotonic()

    def take(self, request: TakeLease, job: Job) -> None:
        if request.duration_s and request.holder is None:
            raise Refusal("bad_value", "lease needs holder, a name for the program that takes it")
        if not request.force:
            self.admit(request.holder)
        self._holder = request.holder if request.duration_s else None
        self._duration_s, self._used_s = request.duration_s, time.monotonic()
        job.reply({"lease": self._holder})
