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
    along, across = _widest_axes(ends)
    order, spans = np.minimum(*ends[:, along]).argsort(), np.empty((4, len(start)))
    found = _closest(ends, order, along, across, spans, moving_only, float(within))
    distance, first, second, progress = found
    return Approach(distance, min(first, second), max(first, second), progress)


def distances_from(corners: Floats, point: Floats) -> Floats:
    """How near each path comes to a point. `corners` is corners x N x 3."""
    offsets, legs = corners[:-1] - point, np.diff(corners, axis=0)
    parts = -(offsets * legs).sum(axis=2) / ((legs**2).sum(axis=2) + 1e-300)
    return np.linalg.norm(offsets + parts.clip(0, 1)[..., None] * legs, axis=2).min(axis=0)


@in_place
def _widest_axes(ends: Floats) -> tuple[int, int]:
    """The two along which the paths are most spread out, for their lengths."""
    first, second, most, next_most = 0, 1, -1.0, -1.0
    for axis in range(3):
        low, high, moved = np.inf, -np.inf, 0.0
        for i in range(ends.shape[2]):
            low, high = min(low, ends[0, axis, i]), max(high, ends[0, axis, i])
            moved += abs(ends[1, axis, i] - ends[0, axis, i])
        spread = (high - low) / (moved / ends.shape[2] + 1)
        if spread > most:
            first, second, most, next_most = axis, first, spread, most
        elif spread > next_most:
            second, next_most = axis, spread
    return first, second


@in_place
def _closest(
    ends: Floats, order: Integers, along: int, across: int, spans: Floats,
    moving_only: bool, within: float,
) -> tuple[float, int, int, float]:  # fmt: skip
    """In `order` the paths begin ever further `along` that axis, so most pairs go untried."""
    for row, axis in ((0, along), (2, across)):
        for a in range(len(order)):
            one, other = ends[0, axis, order[a]], ends[1, axis, order[a]]
            spans[row, a], spans[row + 1, a] = min(one, other), max(one, other)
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
