"""A move's floor: the deepest dip of any trap that carries an atom, as real pixels make it.

In a refresh every grey runs straight to the next. A trap's depth is its intensity over the one
asked for, and its dip is measured from the traps' mean depth in the dimmer of the two frames, so a
change of everybody's depth cannot hide it.
"""

from collections.abc import Callable

from slmserver.arrays import Complexes, Floats, Mask
from slmserver.motion.carried import Carried, Change

# The light half-way through a refresh costs a sweep, so it is measured only every so often, and
# whenever the motion changes. In between, each trap is taken to keep the same part of its light.
# The fewer traps there are, the more that part varies.
_TRAPS_A_FRAME, RAREST = 25, 8
_OTHER_STEP = 0.15  # in spot widths
_PHASE_JUMP_RAD = 0.3


class Floor:
    def __init__(self, traps: Carried, measure: Callable[[Mask, Mask, Floats], Complexes]) -> None:
        self._traps, self._measure = traps, measure
        self._unmeasured, self._period = RAREST, min(len(traps.ids) // _TRAPS_A_FRAME, RAREST)

    def dip(self, change: Change, is_last: bool) -> float:
        """In the refresh that the traps have just gone through."""
        self._unmeasured += 1
        if (
            self._unmeasured >= self._period
            or is_last
            or change.phase_step_rad > _PHASE_JUMP_RAD
            or change.other_step > _OTHER_STEP
        ):
            self._unmeasured = 0
            return self._traps.dip_through(self._measure(*self._traps.midway()))
        return change.dip
