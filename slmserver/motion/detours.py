"""Paths that keep apart, found by pushing on straight ones where they meet.

A path is a chain of straight legs, and all traps begin and end each leg together. Two traps are
pushed apart along the line between them at their closest. What goes across a path bends it, and
what goes along it is a delay.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from slmserver.arrays import Bools, Floats
from slmserver.compiling import in_place, inner
from slmserver.interruption import checkpoint

# The attempts, in order: the number of legs, whether with room to spare, and whether through z.
_IN_PLANE = [(4, True, False), (8, True, False), (16, True, False), (16, False, False)]
_LAST_IN_PLANE = [(8, False, False), (16, False, False), (32, False, False)] * 3
_THROUGH_Z = [(8, True, True), (16, True, True), (16, False, True), (32, False, True)] * 2
_PASSES = 150  # over the traps that still meet, in one attempt
# Traps at rest may leave no room to spare between them. An attempt that wants it in the plane is
# given up if they alone stop this many paths, and this part of those after half as many passes.
_MANY_WEDGED, _STILL_WEDGED = 12, 0.8
_SPREAD = 2.0  # legs to either side that a push takes along
_OVERSHOOT = 1.08
_STILL = 0.05  # of a clearance; a trap that moves less than this is never pushed
_PARTS, _BLOCK = 4, 32  # boxes along a path, and paths whose boxes are tested at once
# Work is counted in tests of two boxes. Comparing two legs, or pushing one, counts as several.
# It is counted rather than timed, so that a slow or busy computer gives the same answer.
MAX_WORK = 50_000_000_000
_WORK_A_LEG, _WORK_A_PUSHED_LEG, _WORK_A_CHECKPOINT = 20, 80, 20_000_000


class SearchTooLong(Exception):
    """This error says that the search for detours has done `MAX_WORK`."""


class _Attempt(NamedTuple):
    """An attempt holds the paths, as they have been bent so far."""

    paths: Floats  # N x corners x 3
    scales: Floats  # N x 3: one over each trap's clearance
    free: Bools  # the traps that may be pushed
    unsure: Bools  # those that may still meet another
    wedged: Bools  # those that met only traps at rest in their last turn
    low: Floats  # the corners of a box round each part of a path, then round the whole of it,
    high: Floats  # as (_PARTS + 1) x 3 x N
    margin: Floats  # by which the boxes are widened: over half of any clearance
    field: Floats  # the low and the high corner of the field of view
    through_z: bool


def detours(
    start_um: Floats, end_um: Floats, roomy_um: Floats, tight_um: Floats, box_um: Floats, flat: bool
) -> Iterator[Floats]:
    """Yield attempts for the caller to check, each as the paths' corners: corners x N x 3.

    Two points are apart if outside the ellipsoid whose half axes are the later one's row of
    `roomy_um` or, failing that, of `tight_um`. Paths stay between the two rows of `box_um`.
    """
    rng, way_um = np.random.default_rng(0), end_um - start_um
    free = np.abs(way_um / tight_um).max(axis=1) > _STILL
    across = np.column_stack([-way_um[:, 1], way_um[:, 0], np.zeros(len(free))])
    across /= np.linalg.norm(across, axis=1, keepdims=True) + 1e-300
    ends_um = np.array([start_um, end_um], order="C")
    failures, work = np.zeros(len(free)), 0
    attempts = _IN_PLANE + (_LAST_IN_PLANE if flat else _THROUGH_Z)
    for number, (legs, roomy, lifted) in enumerate(attempts, 1):
        clear_um = roomy_um if roomy else tight_um
        # Pushing cannot get a path round a wall, so one that was stuck starts from an arch.
        if lifted:
            heights = rng.choice([-1, 1], len(free)) * (1 + failures / 8 * rng.random(len(free)))
            arches_um = np.outer(heights * (failures > 0), [0, 0, 1]) * clear_um
        else:
            widths = rng.uniform(-1, 1, len(free)) * (failures - 1).clip(0) ** 1.5
            arches_um = widths[:, None] * across * clear_um
        paths = np.empty((len(free), legs + 1, 3))
        _lay_out(paths, ends_um[0], ends_um[1], np.ascontiguousarray(arches_um))
        stuck, wedged, margin = free.copy(), np.zeros_like(free), 0.51 * clear_um.max(axis=0)
        low, high = np.empty((2, _PARTS + 1, 3, len(paths)), np.float32)
        attempt = _Attempt(
            paths, 1 / clear_um, free, stuck, wedged, low, high, margin, box_um, lifted
        )
        work = _run(attempt, work, may_give_up=roomy and not lifted)
        failures += stuck
        if not stuck.any() or number == len(attempts):
            yield np.ascontiguousarray(paths.transpose(1, 0, 2))


def _run(attempt: _Attempt, work: int, may_give_up: bool) -> int:
    """Push until no paths meet or the attempt has failed, and return the search's work so far."""
    count, turn, passes, wedged_before = len(attempt.paths), 0, 1, np.inf
    while turn < _PASSES * count and attempt.unsure.any():
        checkpoint()
        turn, done = _push_apart(attempt, turn)
        if (work := work + done) > MAX_WORK:
            raise SearchTooLong
        if turn == passes * count:
            wedged = int(np.count_nonzero(attempt.wedged))
            if may_give_up and wedged >= max(_MANY_WEDGED, _STILL_WEDGED * wedged_before):
                break
            passes, wedged_before = 2 * passes, wedged
    return work


@in_place
def _lay_out(paths: Floats, start: Floats, end: Floats, arches: Floats) -> None:
    """Fill in straight paths whose middle halves are set aside by their arches."""
    legs = paths.shape[1] - 1
    for i in range(len(paths)):
        for corner in range(legs + 1):
            gone = corner / legs
            arch = min(4 * min(gone, 1 - gone), 1.0)
            for axis in range(3):
                straight = start[i, axis] + gone * (end[i, axis] - start[i, axis])
                paths[i, corner, axis] = straight + arch * arches[i, axis]
        for axis in range(3):
            paths[i, legs, axis] = end[i, axis]


@in_place
def _push_apart(attempt: _Attempt, turn: int) -> tuple[int, int]:
    """Give the traps their turns for a while, and at most to the end of pass 1, 2, 4, 8 and so on.

    Returns the turn to resume from, and the work.
    """
    unsure, count, legs = attempt.unsure, len(attempt.paths), attempt.paths.shape[1] - 1
    for i in range(0 if turn else count):
        _enclose(attempt, i)
    work, last = 0, count
    while last <= turn:
        last *= 2
    while turn < min(last, _PASSES * count) and work < _WORK_A_CHECKPOINT:
        i, turn = turn % count, turn + 1
        first, unsure[i] = 0 if unsure[i] else count, False
        met_still = met_free = False
        while first < count:
            j, first, near = first, min(first + _BLOCK, count), 0
            for part in range(_PARTS if _overlaps(attempt, _PARTS, i, j, first) else 0):
                near, work = near | _overlaps(attempt, part, i, j, first), work + _BLOCK
            work += _BLOCK
            while near:
                work += _WORK_A_LEG * legs * (near & 1)
                if near & 1 and i != j and _separate(attempt, i, j):
                    unsure[i], unsure[j] = True, attempt.free[j]
                    met_still, met_free = met_still or not unsure[j], met_free or unsure[j]
                    for k in range(1 + unsure[j]):
                        _enclose(attempt, j if k else i)
                    near, first, work = 0, j + 1, work + _WORK_A_PUSHED_LEG * legs
                near, j = near >> 1, j + 1
        attempt.wedged[i] = met_still and not met_free
    return turn, work


@inner
def _overlaps(attempt: _Attempt, part: int, i: int, first: int, last: int) -> int:
    """Return a bit for each path from `first` to `last`, which is set if its box meets `i`'s."""
    low, high, bits = attempt.low[part], attempt.high[part], 0
    for k in range(last - first):
        j, meets = np.uint64(first + k), True
        for axis in range(3):
            meets &= (low[axis, j] < high[axis, i]) & (low[axis, i] < high[axis, j])
        bits |= meets << k
    return bits


@inner
def _enclose(attempt: _Attempt, i: int) -> None:
    """Keep a path within the field of view, and note its boxes."""
    paths, field, margin = attempt.paths, attempt.field, attempt.margin
    legs = paths.shape[1] - 1
    for axis in range(3):
        for k in range(1, legs):
            paths[i, k, axis] = min(max(paths[i, k, axis], field[0, axis]), field[1, axis])
        for part in range(_PARTS + 1):
            first, count = (0, legs) if part == _PARTS else (part * legs // _PARTS, legs // _PARTS)
            low = high = paths[i, first, axis]
            for value in paths[i, first + 1 : first + count + 1, axis]:
                low, high = min(low, value), max(high, value)
            attempt.low[part, axis, i] = low - margin[axis]
            attempt.high[part, axis, i] = high + margin[axis]


@inner
def _apart(paths: Floats, i: int, j: int, corner: int, scale: Floats) -> tuple[float, float, float]:
    return (
        (paths[i, corner, 0] - paths[j, corner, 0]) * scale[0],
        (paths[i, corner, 1] - paths[j, corner, 1]) * scale[1],
        (paths[i, corner, 2] - paths[j, corner, 2]) * scale[2],
    )


@inner
def _separate(attempt: _Attempt, i: int, j: int) -> bool:
    """Push two paths apart where they are closest, if they are too close."""
    paths, scale, share = attempt.paths, attempt.scales[max(i, j)], 0.5 * attempt.free[j]
    legs = paths.shape[1] - 1
    x, y, z = _apart(paths, i, j, legs, scale)
    needed = least = min(x * x + y * y + z * z, 1.0)  # no more than they have at either end
    when = nx = ny = nz = vx = vy = 0.0
    for leg in range(legs - 1, -1, -1):
        ahead = x, y, z
        x, y, z = _apart(paths, i, j, leg, scale)
        dx, dy, dz = ahead[0] - x, ahead[1] - y, ahead[2] - z
        part = -(x * dx + y * dy + z * dz) / (dx * dx + dy * dy + dz * dz + 1e-300)
        part = min(max(part, 0.0), 1.0)
        px, py, pz = x + part * dx, y + part * dy, z + part * dz
        if px * px + py * py + pz * pz < least:
            least, when = px * px + py * py + pz * pz, leg + part
            nx, ny, nz, vx, vy = px, py, pz * attempt.through_z, dx, dy
    needed = min(needed, x * x + y * y + z * z)
    if least >= needed * (1 - 1e-9):
        return False
    if nx * nx + ny * ny + nz * nz < 1e-12:  # head on, so both keep to the same side
        nx, ny, nz = 1e-9 - vy, vx, 0.0
    effect = min(when, legs - when, 0.75) + 1e-9  # of a push, as the ends stay where they are
    push = min((_OVERSHOOT * np.sqrt(needed) - np.sqrt(least)) / effect, 1.0)
    push /= np.sqrt(nx * nx + ny * ny + nz * nz)
    for corner in range(1, legs):
        weight = push * max(1 - abs(corner - when) / _SPREAD, 0.0)
        for axis, along in enumerate((nx, ny, nz)):
            paths[i, corner, axis] += (1 - share) * weight * along / scale[axis]
            paths[j, corner, axis] -= share * weight * along / scale[axis]
    return True
