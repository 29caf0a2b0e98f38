"""A move's floor: the deepest dip of any trap that carries an atom, as real pixels make it.

In a refresh every grey runs straight to the next. A trap's depth is its intensity over the one
asked for, and its dip is measured from the traps' mean depth in the dimmer of the two frames, so a
change of everybody's depth cannot hide it.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from slmserver.arrays import Complexes, Floats, Integers
from slmserver.solver import Frame, Solver, figures
from slmserver.solver.coarse import CoarsePanel

# The light half-way through a refresh costs a sweep, so it is measured only every so often, and
# whenever the motion changes. In between, each trap is taken to keep the same part of its light.
# The fewer traps there are, the more that part varies.
_TRAPS_A_FRAME, RAREST = 25, 8
_OTHER_STEP = 0.15  # in spot widths
_PHASE_JUMP_RAD = 0.3


class Carried:
    """The traps that carry atoms, which are these `rows` of a frame in a move from `start`."""

    def __init__(self, frame: Frame, rows: Integers, start: Frame) -> None:
        self.frame, self.rows = frame, rows
        self.positions_um, self.field = frame.positions_um.take(rows, axis=0), frame.field[rows]
        # With nothing parked, amplitudes mean something only next to each other.
        wanted = frame.aim.wanted[rows]
        scale = frame.aim.scale / start.aim.scale if frame.parks else figures.power(wanted) ** -0.5
        self.amplitudes = np.maximum(wanted * scale, 1e-100)
        self.depths = figures.intensities(self.field) / self.amplitudes**2
        self.mean_depth = max(float(self.depths.sum()) / len(rows), 1e-300)


def depths_between(
    before: Carried,
    after: Carried,
    part: float,
    measure: Callable[[Floats], Complexes],
    is_real: bool = False,
) -> Floats:
    """The traps' depths when this part of a refresh is behind.

    `measure` gives the field at N x 3 places then. Unless it `is_real`, that is of point pixels.
    """
    field = measure((1 - part) * before.positions_um + part * after.positions_um)
    old, new = before.frame.aim.pixel_factors, after.frame.aim.pixel_factors
    if not is_real and old is not None and new is not None:
        field = field * ((1 - part) * old[before.rows] + part * new[after.rows])
    amplitudes = (1 - part) * before.amplitudes + part * after.amplitudes
    return figures.intensities(field) / amplitudes**2


class Floor:
    """The dips of a move that carries this many traps, from one refresh to the next."""

    def __init__(self, solver: Solver, traps: int, coarse: CoarsePanel | None) -> None:
        # Without low_flicker so many pixels wrap that their stray light would swamp an estimate.
        self._solver, self._coarse = solver, coarse if solver.low_flicker else None
        self._deepest = 1.0  # of the dips so far
        self._widths_um = solver.optics.spot_width_um
        self._unmeasured, self._period = RAREST, min(traps // _TRAPS_A_FRAME, RAREST)
        # When the light half-way was last measured: each trap's step, and the part that it kept.
        self._steps_um: Floats = np.zeros((traps, 3))
        self._kept: Floats = np.ones(traps)

    def dip(self, before: Carried, after: Carried, phase_step_rad: float, is_last: bool) -> float:
        """The least depth in the refresh from one frame to the next, or in the second of them."""
        steps_um = after.positions_um - before.positions_um
        self._unmeasured += 1
        if (
            self._unmeasured >= self._period
            or is_last
            or (before.frame.iterations and not after.frame.iterations)  # a cross-fade begins
            or phase_step_rad > _PHASE_JUMP_RAD
            or (np.abs(steps_um - self._steps_um) > _OTHER_STEP * self._widths_um).any()
        ):
            self._unmeasured, self._steps_um = 0, steps_um
            self._measure(before, after, self._coarse or self._solver)
        dip = self._dip(before, after)
        # The pixels that wrap in a cross-fade scatter light into sharp copies of the lattice. A
        # coarse panel may alias those onto the traps, and so see a dip that is not there.
        if self._coarse and not after.frame.iterations and dip < self._deepest:
            self._measure(before, after, self._solver)
            dip = self._dip(before, after)
        self._deepest = min(self._deepest, dip)
        return dip

    def _measure(self, before: Carried, after: Carried, panel: Solver | CoarsePanel) -> None:
        midway = partial(panel.measure_midway, before.frame.mask, after.frame.mask)
        self._kept = depths_between(before, after, 0.5, midway) / _mean_depths(before, after)

    def _dip(self, before: Carried, after: Carried) -> float:
        lowest = min(after.depths.min(), (self._kept * _mean_depths(before, after)).min())
        return float(lowest) / min(before.mean_depth, after.mean_depth)


def _mean_depths(before: Carried, after: Carried) -> Floats:
    return (before.depths + after.depths) / 2 + 1e-300
