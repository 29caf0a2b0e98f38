"""Which trap of the last frame each new one is."""

from typing import NamedTuple

import numpy as np

from slmserver.arrays import Bools, Floats, Integers
from slmserver.compiling import POINTS, REALS, WHOLES, taking
from slmserver.optics import Optics
from slmserver.solver.traps import DARK, Traps, rows_of

_SAME_UM = _SAME_RATIO = 1e-9


class Match(NamedTuple):
    """How a frame's traps follow from those of the frame before."""

    origin: Integers  # each trap's place in the last frame, or -1
    steps: Floats  # how far it goes, in spot widths; infinite if it is new
    carried: Bools  # whether it is lit in both frames, and so may carry an atom
    rigid: bool  # the same traps and depths, at most shifted as a whole


def match_traps(optics: Optics, last: Traps, traps: Traps) -> Match:
    """Match the traps by id. `last` may be empty."""
    return Match(*_match(*last, *traps, optics.spot_width_um))


@taking(POINTS, REALS, WHOLES, POINTS, REALS, WHOLES, REALS)
def _match(
    old_um: Floats,
    old_amplitudes: Floats,
    old_ids: Integers,
    new_um: Floats,
    amplitudes: Floats,
    ids: Integers,
    widths_um: Floats,
) -> tuple[Integers, Floats, Bools, bool]:
    origin, steps, carried = rows_of(ids, old_ids), np.empty(len(ids)), np.zeros(len(ids), np.bool_)
    old_most, most = old_amplitudes.max() if len(old_ids) else 0.0, amplitudes.max()
    rigid = len(ids) == len(old_ids) and origin[0] >= 0
    for trap in range(len(ids)):
        before, squared = origin[trap], 0.0
        if before < 0:
            steps[trap], rigid = np.inf, False
            continue
        for axis in range(3):
            step_um = new_um[trap, axis] - old_um[before, axis]
            squared += (step_um / widths_um[axis]) ** 2
            rigid = rigid and abs(step_um - new_um[0, axis] + old_um[origin[0], axis]) < _SAME_UM
        was, now = old_amplitudes[before] / old_most, amplitudes[trap] / most
        steps[trap], carried[trap] = np.sqrt(squared), min(was, now) >= DARK
        rigid = rigid and abs(now - was) <= _SAME_RATIO * was
    return origin, steps, carried, rigid
