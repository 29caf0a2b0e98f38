"""Checks on the device that several drivers make."""

import math
import time

from slmdrivers.base import DriverError, Setup

CHECK_PERIOD_S = 1.0


def require_size(setup: Setup, width: int, height: int) -> None:
    if (setup.width, setup.height) != (width, height):
        raise DriverError(
            f"the panel is {width} x {height}, but slm.width and slm.height "
            f"say {setup.width} x {setup.height}"
        )


class Occasionally:
    """Spaces out a check that would hold up frames if every poll made it."""

    def __init__(self) -> None:
        self._passed_s = -math.inf

    @property
    def due(self) -> bool:
        """Stays true while the check fails, so that no poll in between reports good health."""
        return time.monotonic() - self._passed_s >= CHECK_PERIOD_S

    def passed(self) -> None:
        self._passed_s = time.monotonic()
