"""A move's floor: the deepest dip of any trap that carries an atom, as real pixels make it.

In a refresh every grey runs straight to the next. A trap's depth is its intensity over the one
asked for, and its dip is measured from the traps' mean depth in the dimmer of the two frames, so a
change of everybody's depth cannot hide it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from slmserver.arrays import Complexes, Floats, Mask

# The light half-way through a refresh costs a sweep, so it is measured only every so often, and
# whenever the motion changes. In between, each trap is taken to keep the same part of its light.
# The fewer traps there are, the more that part varies.
_TRAPS_A_FRAME, _RAREST = 25, 8
_OTHER_STEP = 0.15  # in spot widths
_PHASE_JUMP_RAD = 0.3


class Carried(NamedTuple):
    """One frame, and its traps that carry atoms."""

    mask: Mask
    positions_um: Floats
    amplitudes: Floats  # as asked for, with feedback's gains
    field: Complexes
    factors: Complexes | float  # of real pixels


class Floor:
    def __init__(
        self, start: Carried, measure: Callable[[Mask, Floats], Complexes], widths_um: Floats
    ) -> None:
        self._last, self._measure, self._widths_um = start, measure, widths_um
        self._depths = np.abs(start.field / start.amplitudes) ** 2
        self._steps_um, self._kept, self._unmeasured = 0 * start.positions_um, self._depths, _RAREST

    def dip_to(self, frame: Carried, phase_step_rad: float, is_last: bool) -> float:
        last, before = self._last, self._depths
        after = np.abs(frame.field / frame.amplitudes) ** 2
        between, steps_um = (before + after) / 2 + 1e-300, frame.positions_um - last.positions_um
        self._unmeasured += 1
        if (
            self._unmeasured >= min(len(after) // _TRAPS_A_FRAME, _RAREST)
            or is_last
            or phase_step_rad > _PHASE_JUMP_RAD
            or (np.abs(steps_um - self._steps_um) > _OTHER_STEP * self._widths_um).any()
        ):
            field = self._measure(
                _half_way(last.mask, frame.mask), frame.positions_um - steps_um / 2
            )
            field *= (last.factors + frame.factors) / (last.amplitudes + frame.amplitudes)
            self._steps_um, self._kept, self._unmeasured = steps_um, np.abs(field) ** 2 / between, 0
        self._last, self._depths = frame, after
        lowest = min((self._kept * between).min(), after.min())
        return float(lowest / max(min(before.mean(), after.mean()), 1e-300))


def _half_way(a: Mask, b: Mask) -> Mask:
    """The mean, rounded down, with no wider type."""
    mean = a ^ b
    mean >>= 1
    mean += a & b
    return mean
