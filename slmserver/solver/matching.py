"""Which trap of the last frame each new one is."""

from typing import NamedTuple

import numpy as np

from slmserver.arrays import Floats, Integers
from slmserver.compiling import POINTS, REALS, WHOLES, taking
from slmserver.optics import Optics
from slmserver.solver.traps import Traps, rows_of

_SAME_UM = _SAME_RATIO = 1e-9


class Match(NamedTuple):
    origin: Integers  # each trap's place in the last frame, or -1
    steps: Floats  # how far it goes, in spot widths; infinite if it is new
    rigid: bool  # the same traps and depths, at most shifted as a whole


def match_traps(optics: Optics, last: Traps, traps: Traps) -> Match:
    return Match(*_match(*last, *traps, optics.spot_width_um))


@taking(POINTS, REALS, WHOLES, POINTS, REALS, WHOLES, REALS)
def _match(
    old_um: Floats, old_amplitudes: Floats, old_ids: Integers,
    new_um: Floats, amplitudes: Floats, ids: Integers, widths_um: Floats,
) -> tuple[Integers, Floats, bool]:  # fmt: skip
    origin, steps = rows_of(ids, old_ids), np.empty(len(ids))
    rigid, old_most, most = len(ids) == len(old_ids) and origin[0] >= 0, 0.0, 0.0
    for trap in range(len(ids) * rigid):
        old_most, most = max(old_most, old_amplitudes[trap]), max(most, amplitudes[trap])
    per_um = 1 / widths_um[0], 1 / widths_um[1], 1 / widths_um[2]
    for trap in range(len(ids)):
        before, squared = origin[trap], 0.0
        if before < 0:
            steps[trap], rigid = np.inf, False
            continue
        for axis in range(3):
            step_um = new_um[trap, axis] - old_um[before, axis]
            squared += (step_um * per_um[axis]) ** 2
            rigid = rigid and abs(step_um - new_um[0, axis] + old_um[origin[0], axis]) < _SAME_UM
        steps[trap] = np.sqrt(squared)
        if rigid:
            was = old_amplitudes[before] / old_most
            rigid = abs(amplitudes[trap] / most - was) <= _SAME_RATIO * was
    return origin, steps, rigid
