"""How close any two traps come, when all go in straight lines and keep in step."""

from typing import NamedTuple

import numpy as np

from slmserver.arrays import Floats
from slmserver.compiling import cached


class Approach(NamedTuple):
    distance: float  # infinite if there is no pair
    first: int
    second: int
    progress: float  # from 0 at the start to 1 at the end


def closest_approach(start: Floats, end: Floats, moving_only: bool = False) -> Approach:
    """The exact minimum, between frames too. `moving_only` skips pairs that keep their distance."""
    low, high = np.minimum(start, end), np.maximum(start, end)
    axis = int(np.argmax(np.ptp(low, axis=0) / ((high - low).mean(axis=0) + 1)))
    order = np.argsort(low[:, axis])
    distance, first, second, progress = _closest(
        start[order], (end - start)[order], low[order, axis], high[order, axis], moving_only
    )
    first, second = sorted(order[[first, second]].tolist())
    return Approach(distance, first, second, progress)


@cached
def _closest(
    start: Floats, move: Floats, low: Floats, high: Floats, moving_only: bool
) -> tuple[float, int, int, float]:
    """The paths are sorted by `low`, where they begin along one axis, so most pairs go untried."""
    least, found = np.inf, (np.inf, 0, 0, 0.0)
    for i in range(len(start)):
        for j in range(i + 1, len(start)):
            if low[j] - high[i] >= found[0]:
                break
            gap = closing = speed = 0.0
            for axis in range(3):
                apart, drift = start[j, axis] - start[i, axis], move[j, axis] - move[i, axis]
                gap += apart * apart
                closing -= apart * drift
                speed += drift * drift
            if speed < 1e-18 and moving_only:
                continue
            progress = min(max(closing / (speed + 1e-300), 0.0), 1.0)
            squared = gap - progress * (2 * closing - progress * speed)
            if squared < least:
                least, found = squared, (np.sqrt(max(squared, 0.0)), i, j, progress)
    return found
