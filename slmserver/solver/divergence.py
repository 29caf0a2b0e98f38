"""Noticing feedback that goes wrong, from how each measurement answers the last correction.

A trap whose gain was raised should measure brighter by as much. If the measurements are in a
mirrored order, it is another trap that does, and the error between the two doubles each time.
"""

from dataclasses import dataclass

import numpy as np

from slmserver.arrays import Floats, Integers

_WORSE = 1.3  # times the best spread
_NOISE = 0.05  # a smaller spread rises and falls by chance
_EXPLAINED = 0.3  # of the squared misfit, which another order must get under
_NO_CHANCE_TRAPS = 8  # with fewer, noise alone often fits another order
# The axis that changes fastest down the list, and the directions of x and y.
_ORDERS = {
    "mirrored in x": (0, -1, 1),
    "mirrored in y": (0, 1, -1),
    "turned by 180 degrees": (0, -1, -1),
    "transposed, with x and y swapped": (1, 1, 1),
    "turned by 90 degrees": (1, -1, 1),
    "turned by 270 degrees": (1, 1, -1),
    "transposed and turned by 180 degrees": (1, -1, -1),
}


@dataclass(frozen=True, eq=False)
class Measurement:
    """What a camera found, and under which gains."""

    gains: Floats  # those that were showing
    errors: Floats  # the log of each amplitude over its request; NaN if unknown
    spread: float  # (max - min) / (max + min) of the intensities, each over the one asked for


def divergence_warnings(
    positions_um: Floats, best: Measurement, last: Measurement, now: Measurement
) -> list[str]:
    """A warning, if the measurement `now` does not answer the change of gains since the `last`."""
    known = ~np.isnan(now.errors - last.errors)
    if np.count_nonzero(known) < 2:
        return []
    answer = _centred((now.errors - last.errors)[known])
    steps = np.log(now.gains / last.gains)
    own = _centred(steps[known])
    misfits = {
        name: float(np.sum((answer - _centred(steps[order][known])) ** 2))
        for name, order in _other_orders(positions_um).items()
    }
    misfits["giving less for more light"] = float(np.sum((answer + own) ** 2))
    likeliest = min(misfits, key=misfits.__getitem__)
    own_misfit, step_size = float(np.sum((answer - own) ** 2)), float(own @ own)
    explained = misfits[likeliest] < _EXPLAINED * min(own_misfit, float(answer @ answer))
    explained = explained and own_misfit > 0.05 * step_size > 0
    is_worse = now.spread > max(_WORSE * best.spread, _NOISE)
    unanswered = is_worse and float(answer @ own) < step_size / 2  # noise only raises this slope
    if explained and (unanswered or len(own) >= _NO_CHANCE_TRAPS):
        cause = f"the camera seems to be {likeliest}"
    elif unanswered:
        cause = "they may be in another order, as from a mirrored or transposed camera"
    else:
        return []
    return [
        f"the measurements do not follow the traps that were corrected: {cause}. The spread is "
        f"{now.spread:.2f}, and was {best.spread:.2f} at best. Go back to the best gains with "
        "feedback(best=True) or slmctl feedback --best, then measure in the order of get_traps"
    ]


def _other_orders(positions_um: Floats) -> dict[str, Integers]:
    """For each trap, the one whose value lands in its place if the rows are scanned otherwise."""
    x, y, z = positions_um.round(2).T

    def scan(fastest: int, along_x: int, along_y: int) -> Integers:
        keys = along_x * x, along_y * y
        return np.lexsort((keys[fastest], keys[1 - fastest], z))

    places = np.argsort(scan(0, 1, 1))
    return {name: scan(*way)[places] for name, way in _ORDERS.items()}


def _centred(values: Floats) -> Floats:
    return values - values.mean()
