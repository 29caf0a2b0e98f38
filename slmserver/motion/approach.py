"""How close any two traps come, when all go in straight lines and keep in step."""

from typing import NamedTuple

import numpy as np

from slmserver.arrays import Bools, Floats, Integers
from slmserver.compiling import POINTS, REALS, WHOLE, in_place, taking
from slmserver.interruption import checkpoint

_PAIRS_A_CHECKPOINT = 300_000


class Approach(NamedTuple):
    """An approach describes two traps at their closest."""

    distance: float  # infinite if there is no pair
    first: int
    second: int
    progress: float  # from 0 at the start to 1 at the end


def closest_approach(start: Floats, end: Floats, enough: float = 0.0) -> Approach:
    """Return the closest pair, between frames too; or sooner, any that is under `enough`."""
    (ends, order), no_pairs = _sorted(start, end), np.empty((0, 2), np.int64)
    path, (distance, i, j, progress) = 0, (np.inf, 0, 0, 0.0)
    while path < len(order) and distance >= enough:
        checkpoint()
        path, _, found = _scan(ends, path, distance, no_pairs)
        distance, i, j, progress = min(found, (distance, i, j, progress))
    return Approach(distance, min(order[i], order[j]), max(order[i], order[j]), progress)


def meeting_pairs(start: Floats, end: Floats, most: int, within: float = 1.0) -> Integers:
    """Return up to `most` pairs that move relative to each other and come `within` a distance."""
    (ends, order), pairs = _sorted(start, end), np.empty((most, 2), np.int64)
    path = count = 0
    while path < len(order) and count < most:
        checkpoint()
        path, listed, _ = _scan(ends, path, float(within), pairs[count:])
        count += listed
    return order[pairs[:count]]


def distances_from(corners: Floats, point: Floats) -> Floats:
    """Return how near each path comes to a point. `corners` is corners x N x 3."""
    corners, point = (np.ascontiguousarray(given, float) for given in (corners, point))
    return _distances_from(corners.reshape(-1, 3), corners.shape[1], point)


@taking(POINTS, WHOLE, REALS)
def _distances_from(corners: Floats, paths: int, point: Floats) -> Floats:
    distances = np.full(paths, np.inf)
    for row in range(len(corners) - paths):
        closing, speed, squared = 0.0, 1e-300, 0.0
        for axis in range(3):
            way = corners[row + paths, axis] - corners[row, axis]
            closing, speed = closing + (point[axis] - corners[row, axis]) * way, speed + way * way
        progress = min(max(closing / speed, 0.0), 1.0)
        for axis in range(3):
            way = corners[row + paths, axis] - corners[row, axis]
            squared += (corners[row, axis] - point[axis] + progress * way) ** 2
        distances[row % paths] = min(distances[row % paths], np.sqrt(squared))
    return distances


def near_moving(start: Floats, end: Floats, reach: Floats) -> Integers:
    """Return the traps that move, and those within `reach` of the box round such a one's path."""
    ends, near = np.array([start.T, end.T], float, order="C"), np.zeros(len(start), bool)
    _mark_near_moving(ends, reach, near)
    return np.flatnonzero(near)


@in_place
def _mark_near_moving(ends: Floats, reach: Floats, near: Bools) -> None:
    """Set `near` for `near_moving`, or for every trap once that would take too long."""
    x, y, z, tried = ends[0, 0], ends[0, 1], ends[0, 2], 0
    for i in range(len(near)):
        dx, dy, dz = ends[1, 0, i] - x[i], ends[1, 1, i] - y[i], ends[1, 2, i] - z[i]
        if dx == 0 and dy == 0 and dz == 0:
            continue
        if (tried := tried + len(near)) > _PAIRS_A_CHECKPOINT:
            for j in range(len(near)):
                near[j] = True
            return
        mx, my, mz = x[i] + dx / 2, y[i] + dy / 2, z[i] + dz / 2
        rx, ry, rz = reach[0] + abs(dx) / 2, reach[1] + abs(dy) / 2, reach[2] + abs(dz) / 2
        for j in range(len(near)):
            near[j] |= (abs(x[j] - mx) <= rx) & (abs(y[j] - my) <= ry) & (abs(z[j] - mz) <= rz)


def _sorted(start: Floats, end: Floats) -> tuple[Floats, Integers]:
    """Return both ends as 2 x 3 x N, with the least crowded axis first, and the paths' order."""
    ends, lows = _by_axis(np.ascontiguousarray(start, float), np.ascontiguousarray(end, float))
    order = lows.argsort()
    return ends.take(order, axis=2), order


@taking(POINTS, POINTS)
def _by_axis(start: Floats, end: Floats) -> tuple[Floats, Floats]:
    """Return `_sorted`'s ends in the paths' own order, and each path's least first coordinate."""
    ends, lows, crowding = np.empty((2, 3, len(start))), np.empty(len(start)), np.empty(3)
    for axis in range(3):
        low, high, length = np.inf, -np.inf, 0.0
        for i in range(len(start)):
            low, high = min(low, start[i, axis]), max(high, start[i, axis])
            length += abs(end[i, axis] - start[i, axis]) + 1
        crowding[axis] = length / (high - low + 1e-9)
    for axis in range(3):
        rank = 0
        for other in range(3):
            rank += (crowding[other], other) < (crowding[axis], axis)
        for i in range(len(start)):
            ends[0, rank, i], ends[1, rank, i] = start[i, axis], end[i, axis]
    for i in range(len(start)):
        lows[i] = min(ends[0, 0, i], ends[1, 0, i])
    return ends, lows


@in_place
def _scan(
    ends: Floats, first: int, within: float, pairs: Integers
) -> tuple[int, int, tuple[float, int, int, float]]:
    """Compare some paths, from the `first` on, with the later ones whose boxes they overlap.

    Of those that come `within` the distance it lists the moving `pairs`, or with no room for any
    seeks the closest. Returns the path to resume from, the number listed, and the closest.
    """
    start, end, count = ends[0], ends[1], ends.shape[2]
    closest, i, listed, tried = (np.inf, 0, 0, 0.0), first, 0, 0
    while i < count and tried < _PAIRS_A_CHECKPOINT:
        right = max(start[0, i], end[0, i])
        low, high = min(start[1, i], end[1, i]), max(start[1, i], end[1, i])
        for j in range(np.uint64(i + 1), np.uint64(count)):
            if min(start[0, j], end[0, j]) - right >= within:
                break
            tried += 1
            if max(min(start[1, j], end[1, j]) - high, low - max(start[1, j], end[1, j])) >= within:
                continue
            gap = closing = speed = 0.0
            for axis in range(3):
                apart = start[axis, j] - start[axis, i]
                drift = end[axis, j] - end[axis, i] - apart
                gap += apart * apart
                closing -= apart * drift
                speed += drift * drift
            progress = min(max(closing / (speed + 1e-300), 0.0), 1.0)
            squared = max(gap - progress * (2 * closing - progress * speed), 0.0)
            if squared < within * within and not len(pairs):
                within = np.sqrt(squared)
                closest = (within, i, int(np.int64(j)), progress)
            elif squared < within * within and speed >= 1e-18 and listed < len(pairs):
                pairs[listed, 0], pairs[listed, 1], listed = i, j, listed + 1
        i += 1
    return i, listed, closest
