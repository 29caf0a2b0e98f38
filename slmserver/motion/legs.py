"""What kind of motion a straight leg of a move is, as far as its dips depend on that."""

import math
from typing import NamedTuple

import numpy as np

from slmserver.arrays import Floats
from slmserver.compiling import POINTS, REALS, taking
from slmserver.optics import Optics

_SAME_SHAPE = 0.01  # of the longest way, by which a trap may stray from an affine map


class Leg(NamedTuple):
    """A leg takes every trap along a straight line."""

    longest_um: float
    longest_widths: float
    together: float  # the mean way squared over the mean squared way, which is 1 for a shift
    keeps_its_shape: bool  # it only shifts, turns or stretches the pattern, so a lattice stays one


def describe_leg(from_um: Floats, leg_um: Floats, optics: Optics) -> Leg:
    """Describe the leg in which traps go from these N x 3 places by these offsets."""
    points = np.ascontiguousarray(from_um, float), np.ascontiguousarray(leg_um, float)
    longest_um, longest_widths, together, stray_um = _measure(*points, optics.spot_width_um)
    keeps_its_shape = len(from_um) > 3 and stray_um < _SAME_SHAPE * longest_um
    return Leg(longest_um, longest_widths, together, keeps_its_shape)


@taking(POINTS, POINTS, REALS)
def _measure(
    from_um: Floats, leg_um: Floats, widths_um: Floats
) -> tuple[float, float, float, float]:
    """The first three fields of a `Leg`, and how far any trap strays from the best affine map."""
    count, longest, widest, squares = len(leg_um), 0.0, 0.0, 1e-300
    rows = np.ones((7, count))  # a constant, the places and the offsets
    for trap in range(count):
        squared = in_widths = 0.0
        for axis in range(3):
            rows[1 + axis, trap], rows[4 + axis, trap] = from_um[trap, axis], leg_um[trap, axis]
            squared += leg_um[trap, axis] ** 2
            in_widths += (leg_um[trap, axis] / widths_um[axis]) ** 2
        longest, widest, squares = max(longest, squared), max(widest, in_widths), squares + squared
    # Gram and Schmidt's process leaves in the offsets what the places cannot explain.
    together = stray = 0.0
    for row in range(4):
        for other in range(row + 1, 7):
            norm, overlap = 1e-12, 0.0
            for trap in range(count):
                norm += rows[row, trap] ** 2
                overlap += rows[row, trap] * rows[other, trap]
            part = overlap / norm
            for trap in range(count):
                rows[other, trap] -= part * rows[row, trap]
            together += count * part**2 / squares if row == 0 and other > 3 else 0.0
    for row in range(4, 7):
        for trap in range(count):
            stray = max(stray, abs(rows[row, trap]))
    return math.sqrt(longest), math.sqrt(widest), together, stray
