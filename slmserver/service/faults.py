"""Exceptions as replies."""

import structlog

from slmdrivers import DriverError
from slmserver.motion.plan import PlanError
from slmserver.service.protocol import Refusal
from slmserver.solver import BackendError, TrapError

log = structlog.get_logger()


def as_refusal(error: Exception) -> Refusal:
    """The reply for an error. Those that are not the client's fault are logged too."""
    if isinstance(error, Refusal):
        return error
    if isinstance(error, TrapError):
        return Refusal("bad_traps", str(error))
    if isinstance(error, PlanError):
        return Refusal(error.code, str(error))
    if isinstance(error, DriverError):
        log.error("the driver did not take a mask", error=str(error))
        return Refusal("driver_error", f"the driver did not take the mask: {error}")
    if isinstance(error, BackendError):
        log.error("the back end failed", error=str(error))
        return Refusal("device_error", str(error))
    log.error("a request failed", exc_info=error)
    return Refusal("internal_error", f"{type(error).__name__}: {error}")
