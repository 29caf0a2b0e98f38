"""The floor of slmserver/motion/floor.py, for frames of which only masks and traps are known."""

from typing import NamedTuple

import numpy as np

from slmserver.analysis.replay import Shown
from slmserver.arrays import Floats, Mask
from slmserver.solver import Solver, figures
from slmserver.solver.masks import between


class _Weighed(NamedTuple):
    """A frame is weighed against the amplitudes that it was to have."""

    frame: Shown
    wanted: Floats
    depths: Floats


class MeasuredFloor:
    """The floor of a move so far, measured for every trap in every refresh, on real pixels."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self._measure = solver.measure_with_crosstalk if solver.optics.pixels else solver.measure
        self._last: _Weighed | None = None
        self.value = 1.0

    def add(self, frame: Shown, gains: Floats) -> None:
        """Take in the next frame, whose amplitudes feedback has multiplied by these gains."""
        wanted = frame.amplitudes * gains
        if not len(self._solver.parking_um):  # then amplitudes are only relative
            wanted /= np.linalg.norm(wanted)
        before = self._last
        depths = self._depths(frame.mask, frame.positions_um, wanted)
        self._last = _Weighed(frame, wanted, depths)
        if before is None:
            return
        midway = self._depths(
            between(before.frame.mask, frame.mask, 0.5),
            (before.frame.positions_um + frame.positions_um) / 2,
            (before.wanted + wanted) / 2,
        )
        lowest = min(depths.min(), midway.min())
        self.value = min(self.value, float(lowest / min(before.depths.mean(), depths.mean())))

    def _depths(self, mask: Mask, positions_um: Floats, wanted: Floats) -> Floats:
        return figures.intensities(self._measure(mask, positions_um)) / wanted**2
