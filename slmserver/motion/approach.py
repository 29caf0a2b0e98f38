"""How close any two traps come, when all go in straight lines and keep in step."""

from typing import NamedTuple

import numpy as np

from slmserver.arrays import Floats, Integers
from slmserver.compiling import in_place


class Approach(NamedTuple):
    distance: float  # infinite if there is no pair
    first: int
    second: int
    progress: float  # from 0 at the start to 1 at the end


def closest_approach(
    start: Floats, end: Floats, moving_only: bool = False, within: float = np.inf
) -> Approach:
    """The exact minimum, between frames too, of the pairs that come `within` a distance.

    `moving_only` skips pairs that keep their distance.
    """
    ends = np.array([start.T, end.T], float, order="C")
    low, high = np.minimum(*ends), np.maximum(*ends)
    scatter = (low.max(axis=1) - low.min(axis=1)) / ((high - low).sum(axis=1) / len(start) + 1)
    _, across, along = np.argsort(scatter).tolist()
    order = np.argsort(low[along])
    spans = np.array([edge[axis].take(order) for axis in (along, across) for edge in (low, high)])
    distance, first, second, progress = _closest(ends, order, spans, moving_only, float(within))
    return Approach(distance, min(first, second), max(first, second), progress)


def distances_from(corners: Floats, point: Floats) -> Floats:
    """How near each path comes to a point. `corners` is corners x N x 3."""
    offsets, legs = corners[:-1] - point, np.diff(corners, axis=0)
    parts = -(offsets * legs).sum(axis=2) / ((legs**2).sum(axis=2) + 1e-300)
    return np.linalg.norm(offsets + parts.clip(0, 1)[..., None] * legs, axis=2).min(axis=0)


@in_place
def _closest(
    ends: Floats, order: Integers, spans: Floats, moving_only: bool, within: float
) -> tuple[float, int, int, float]:
    """`spans` has each path's extent on two axes, sorted on the first, so most pairs go untried."""
    found = (np.inf, 0, 0, 0.0)
    for a in range(len(order)):
        for b in range(np.uint64(a + 1), np.uint64(len(order))):
            if spans[0, b] - spans[1, a] >= within:
                break
            if max(spans[2, b] - spans[3, a], spans[2, a] - spans[3, b]) >= within:
                continue
            i, j = order[a], order[b]
            gap = closing = speed = 0.0
            for axis in range(3):
                apart = ends[0, axis, j] - ends[0, axis, i]
                drift = ends[1, axis, j] - ends[1, axis, i] - apart
                gap += apart * apart
                closing -= apart * drift
                speed += drift * drift
            if speed < 1e-18 and moving_only:
                continue
            progress = min(max(closing / (speed + 1e-300), 0.0), 1.0)
            squared = max(gap - progress * (2 * closing - progress * speed), 0.0)
            if squared < within * within:
                within = np.sqrt(squared)
                found = (within, i, j, progress)
    return found
