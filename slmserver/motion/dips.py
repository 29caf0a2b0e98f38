"""The dip of every refresh of a move that is solved, measured on its masks.

motion/floor.py defines a dip. It follows a move as it streams, and so measures only some refreshes.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from slmserver.arrays import Floats, Integers
from slmserver.interruption import checkpoint
from slmserver.motion.floor import Carried, depths_between
from slmserver.solver import Frame, Solver, figures
from slmserver.solver.masks import between
from slmserver.solver.traps import rows_of

_OFF_CENTRE = (0.35, 0.65)  # parts of a refresh, at which a lopsided dip is lower than half-way
# These weights of the depths before, half-way and after give the parabola through them there.
_PARABOLA = np.array([[0.195, 0.91, -0.105], [-0.105, 0.91, 0.195]])
# The most by which a closer look is expected to deepen a dip. The light that crosstalk scatters is
# shared among the traps, so it counts most among a few.
_OFF_CENTRE_DEEPENS = 0.04
_CROSSTALK_DEEPENS, _CROSSTALK_DEEPENS_AMONG_FEW, _FEW = 0.06, 0.3, 50
_FULL_DOUBT_FROM = 0.2  # of the depth lost; a shallower dip has fewer wraps, which scatter less


def measure_dips(solver: Solver, frames: list[Frame], ids: Integers, enough: float) -> Floats:
    """Return the dip of the traps with these ids, in the refresh into each frame but the first.

    Every refresh is measured half-way. Crosstalk and other moments take many more sweeps, so they
    are measured only where they might make a dip the deepest and take it under `enough`. A parking
    spot is so bright that its crosstalk can spoil any dip, so with parking that always counts.
    """
    has_crosstalk = bool(solver.optics.calibration.crosstalk_px)
    throughout = has_crosstalk and frames[0].parks
    light = _Light(solver, frames, ids, with_crosstalk=throughout)
    dips = np.array([light.dip(refresh) for refresh in range(len(frames) - 1)])
    if has_crosstalk and not throughout:
        deepens = _CROSSTALK_DEEPENS_AMONG_FEW if len(ids) < _FEW else _CROSSTALK_DEEPENS
        light = _Light(solver, frames, ids, with_crosstalk=True)
        _look_closer(dips, light.dip, deepens, enough)
    _look_closer(dips, light.dip_off_centre, _OFF_CENTRE_DEEPENS, enough)
    return dips


def _look_closer(
    dips: Floats, measure: Callable[[int], float], deepens: float, enough: float
) -> None:
    """Measure the doubtful dips again, the deepest first."""
    lowest, seen = np.inf, 0.0
    for refresh in dips.argsort().tolist():
        estimate = dips[refresh]
        doubt = max(deepens * min((1 - estimate) / _FULL_DOUBT_FROM, 1), seen)
        if estimate - doubt < min(lowest, enough):
            dips[refresh] = dip = measure(refresh)
            lowest, seen = min(lowest, dip), max(seen, estimate - dip)


class _Light:
    """The depths of the carried traps in a move. Crosstalk counts in full or by its mean loss."""

    def __init__(
        self, solver: Solver, frames: list[Frame], ids: Integers, with_crosstalk: bool = False
    ) -> None:
        self._solver, self._with_crosstalk = solver, with_crosstalk
        self._carried = [Carried(frame, rows_of(ids, frame.ids), frames[0]) for frame in frames]
        self._known: dict[float, Floats] = {}

    def dip(self, refresh: int) -> float:
        """A refresh's dip, from the light in its two frames and half-way."""
        depths = np.array([self._depths(refresh + part) for part in (0, 0.5, 1)])
        off_centre = np.einsum("pk,kn->pn", _PARABOLA, depths)
        return self._relative(refresh, min(depths[1:].min(), off_centre.min()))

    def dip_off_centre(self, refresh: int) -> float:
        """The same from the light to either side too."""
        parts = (*_OFF_CENTRE, 0.5, 1)
        return self._relative(refresh, min(self._depths(refresh + part).min() for part in parts))

    def _relative(self, refresh: int, depth: float) -> float:
        dimmer = min(self._depths(refresh).mean(), self._depths(refresh + 1).mean())
        return max(float(depth), 0.0) / max(float(dimmer), 1e-300)

    def _depths(self, moment: float) -> Floats:
        """The depths when this many refreshes are behind."""
        if moment not in self._known:
            checkpoint()
            refresh, part = int(moment), moment % 1
            depths = self._in_refresh(refresh, part) if part else self._in_frame(refresh)
            self._known[moment] = depths
        return self._known[moment]

    def _in_frame(self, index: int) -> Floats:
        traps = self._carried[index]
        if not self._with_crosstalk:
            return traps.depths
        field = self._solver.measured(traps.frame).field[traps.rows]
        return figures.intensities(field) / traps.amplitudes**2

    def _in_refresh(self, refresh: int, part: float) -> Floats:
        before, after = self._carried[refresh : refresh + 2]
        mask = between(before.frame.mask, after.frame.mask, part)
        if self._with_crosstalk:
            measure = partial(self._solver.measure_with_crosstalk, mask)
        else:
            measure = partial(self._solver.measure, mask)
        return depths_between(before, after, part, measure, is_real=self._with_crosstalk)
