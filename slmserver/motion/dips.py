"""The dip of every refresh of a move that is solved, measured on its masks.

motion/floor.py defines a dip. It follows a move as it streams, and so measures only some refreshes.
"""

from functools import cache

import numpy as np

from slmserver.arrays import Complexes, Floats, Integers
from slmserver.interruption import checkpoint
from slmserver.motion.floor import Carried
from slmserver.solver import Frame, Solver, figures
from slmserver.solver.masks import halfway
from slmserver.solver.traps import rows_of

# Crosstalk is taken to deepen a dip by no more than this, or than it has been seen to in the move.
_CROSSTALK_DEEPENS = 0.08
# If a trap's depth differs between two frames, its lowest is off the middle. These weights of the
# depths before, half-way and after give the parabola through them, at 0.35, 0.5, 0.65 and the end.
_PARABOLA = np.array([[0.195, 0.91, -0.105], [0, 1, 0], [-0.105, 0.91, 0.195], [0, 0, 1]])


def measure_dips(solver: Solver, frames: list[Frame], ids: Integers, enough: float) -> Floats:
    """Return the dip of the traps with these ids, in the refresh into each frame but the first.

    Crosstalk takes many sweeps to measure. So it counts in full only for the deepest dip, and for
    any other that it might make the deepest and take under `enough`.
    """
    carried = [Carried(frame, rows_of(ids, frame.ids), frames[0]) for frame in frames]

    def dip(refresh: int, first: Floats, midway: Complexes, last: Floats) -> float:
        amplitudes = (carried[refresh].amplitudes + carried[refresh + 1].amplitudes) / 2
        depths = np.array([first, figures.intensities(midway) / amplitudes**2, last])
        lowest = np.einsum("pk,kn->pn", _PARABOLA, depths).min()
        return max(float(lowest), 0.0) / max(min(first.mean(), last.mean()), 1e-300)

    def places_um(refresh: int) -> Floats:
        return (carried[refresh].positions_um + carried[refresh + 1].positions_um) / 2

    def with_mean_crosstalk(refresh: int) -> float:
        checkpoint()
        before, after = carried[refresh : refresh + 2]
        field = solver.measure_midway(before.frame.mask, after.frame.mask, places_um(refresh))
        old, new = before.frame.aim.pixel_factors, after.frame.aim.pixel_factors
        if old is not None and new is not None:
            field = field * (old[before.rows] + new[after.rows]) / 2
        return dip(refresh, before.depths, field, after.depths)

    @cache
    def real_depths(index: int) -> Floats:
        field = solver.measure(frames[index])[carried[index].rows]
        return figures.intensities(field) / carried[index].amplitudes ** 2

    def with_crosstalk(refresh: int) -> float:
        mask = halfway(frames[refresh].mask, frames[refresh + 1].mask)
        field = solver.measure_with_crosstalk(mask, places_um(refresh))
        return dip(refresh, real_depths(refresh), field, real_depths(refresh + 1))

    dips = np.array([with_mean_crosstalk(refresh) for refresh in range(len(frames) - 1)])
    if not solver.optics.calibration.crosstalk_px:
        return dips
    deepens, lowest = _CROSSTALK_DEEPENS, np.inf
    for refresh in dips.argsort().tolist():
        if lowest < np.inf and dips[refresh] - deepens >= min(lowest, enough):
            dips[refresh] = max(dips[refresh], lowest)
            continue
        estimate, dips[refresh] = dips[refresh], with_crosstalk(refresh)
        deepens, lowest = max(deepens, estimate - dips[refresh]), min(lowest, dips[refresh])
    return dips
