"""Masks shown by trigger edges, with the host putting each in the back buffer in turn.

The board's own stepping is not used: it loops to frame 0 after the last frame.
"""

import math
import time
from collections import deque
from collections.abc import Sequence

from slmdrivers._library import SdkError
from slmdrivers.base import Mask
from slmdrivers.meadowlark.sdk import BlinkSdk

# A timeout and a fault share one return code, but only a fault returns at once. A coarse clock
# can cut a wait short too, though not many in a row.
_MOST_EARLY_RETURNS = 10
# More than a refresh, so that an edge which came just before the disarming is still reported.
_LAST_LOOK_S = 0.003


class TriggeredRun:
    """From arming to disarming. `showing` is the mask that is up."""

    def __init__(self, sdk: BlinkSdk, showing: Mask, masks: Sequence[Mask], pulse: bool) -> None:
        self.showing, self.shown = showing, 0
        self._sdk, self._pulse = sdk, pulse
        self._remaining = deque(masks)
        self._staged = False  # whether an edge could show the first of them
        self._early_returns = 0
        self._unreported_s: list[float] = []

    def stage(self) -> None:
        if self._remaining:
            self._staged = True
            try:
                self._sdk.write(self._remaining[0], wait=True, pulse=self._pulse)
            except SdkError:
                self._remaining.clear()
                self._withdraw()  # an edge must not show half a mask
                raise

    def follow(self, timeout_s: float) -> list[float]:
        if not self._remaining:
            time.sleep(0 if self._unreported_s else timeout_s)
        elif self._went_up(timeout_s):
            self.stage()
        return self._report()

    def stop(self) -> list[float]:
        try:
            if self._remaining:
                self._went_up(_LAST_LOOK_S)
        finally:
            self._remaining.clear()
            self._withdraw()
        return self._report()

    def _went_up(self, timeout_s: float) -> bool:
        timeout_ms = max(1, math.ceil(1e3 * timeout_s))  # the meaning of 0 is not documented
        began_s = time.perf_counter()
        try:
            self._sdk.complete(timeout_ms)
        except SdkError:
            early = 1e3 * (time.perf_counter() - began_s) < timeout_ms / 2
            self._early_returns = self._early_returns + 1 if early else 0
            if self._early_returns >= _MOST_EARLY_RETURNS:
                raise
            return False
        self._unreported_s.append(time.perf_counter())
        self.showing, self._staged, self._early_returns = self._remaining.popleft(), False, 0
        self.shown += 1
        return True

    def _withdraw(self) -> None:
        # No call cancels a waiting mask. Once both buffers hold the one that is up, an edge has
        # nothing else to show.
        if self._staged:
            for _ in range(2):
                self._sdk.write(self.showing, wait=False, pulse=False)
                self._sdk.complete()
            self._staged = False

    def _report(self) -> list[float]:
        times_s, self._unreported_s = self._unreported_s, []
        return times_s
