"""Exceptions as replies, and the faults that `status` names."""

import threading

import structlog

from slmdrivers import DriverError
from slmserver.motion.plan import PlanError
from slmserver.service.monitoring.events import Events
from slmserver.service.wire.protocol import Refusal
from slmserver.solver import BackendError, TrapError

log = structlog.get_logger()


def as_refusal(error: Exception) -> Refusal:
    """The reply for an error. One that nobody foresaw is logged with its traceback."""
    if isinstance(error, Refusal):
        return error
    if isinstance(error, TrapError):
        return Refusal("bad_traps", str(error))
    if isinstance(error, PlanError):
        return Refusal(error.code, str(error))
    if isinstance(error, DriverError):
        return Refusal("driver_error", f"the driver did not take the mask: {error}")
    if isinstance(error, BackendError):
        return Refusal("device_error", str(error))
    log.error("a request failed", exc_info=error)
    return Refusal("internal_error", f"{type(error).__name__}: {error}")


class Faults:
    """What is wrong now, by part: "driver", "solver" or "state". Any thread may use it."""

    def __init__(self, events: Events) -> None:
        self.current: dict[str, str] = {}  # replaced, not changed, so that any thread may read it
        self.driver_hung = False
        self.events, self._lock = events, threading.Lock()

    def set(self, part: str, message: str) -> None:
        """Note what is wrong with a part, and report it if it is news."""
        message = message.encode(errors="replace").decode()
        with self._lock:
            if self.current.get(part) != message:
                self.current = {**self.current, part: message}
                self.events.add("fault", part=part, message=message)

    def clear(self, part: str) -> None:
        """Note that a part works again."""
        if part in self.current:
            with self._lock:
                self.current = {k: v for k, v in self.current.items() if k != part}
                self.events.add("fault", part=part, message=None)
