"""The floor of slmserver/motion/floor.py, for frames of which only masks and fields are known."""

from typing import NamedTuple

import numpy as np

from slmserver.analysis.replay import Shown
from slmserver.arrays import Floats
from slmserver.solver import Solver, figures


class _Weighed(NamedTuple):
    """A frame is weighed against the amplitudes that it was to have."""

    frame: Shown
    wanted: Floats
    depths: Floats
    pixel_factors: Floats  # the size of each trap's real field over that of point pixels


class MeasuredFloor:
    """The floor of a move so far, measured for every trap in every refresh."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self._last: _Weighed | None = None
        self.value = 1.0

    def add(self, frame: Shown, gains: Floats) -> None:
        """Take in the next frame, whose amplitudes feedback has multiplied by these gains."""
        before = self._last
        self._last = after = self._weighed(frame, gains)
        if before is None:
            return
        places_um = (before.frame.positions_um + frame.positions_um) / 2
        field = self._solver.measure_midway(before.frame.mask, frame.mask, places_um)
        field = field * (before.pixel_factors + after.pixel_factors) / 2
        midway = figures.intensities(field) / ((before.wanted + after.wanted) / 2) ** 2
        lowest = min(after.depths.min(), midway.min())
        self.value = min(self.value, float(lowest / min(before.depths.mean(), after.depths.mean())))

    def _weighed(self, frame: Shown, gains: Floats) -> _Weighed:
        wanted, factors = frame.amplitudes * gains, np.ones(len(gains))
        if not len(self._solver.parking_um):  # then amplitudes are only relative
            wanted /= np.linalg.norm(wanted)
        if self._solver.optics.pixels:
            on_points = self._solver.measure(frame.mask, frame.positions_um)
            factors = np.abs(frame.field / on_points)
        return _Weighed(frame, wanted, figures.intensities(frame.field) / wanted**2, factors)
