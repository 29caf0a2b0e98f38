"""Paths that keep apart, found by pushing on straight ones where they meet.

A path is a chain of straight legs, and all traps begin and end each leg together. Two traps are
pushed apart along the line between them at their closest. What goes across a path bends it, and
what goes along it is a delay.
"""

from collections.abc import Iterator

import numpy as np

from slmserver.arrays import Bools, Floats
from slmserver.compiling import in_place, inner

# The attempts, in order: the number of legs, whether with room to spare, and whether through z.
_IN_PLANE = [(4, True, False), (8, True, False), (16, True, False), (16, False, False)]
_LAST_IN_PLANE = [(8, False, False), (16, False, False), (32, False, False)] * 3
_THROUGH_Z = [(8, True, True), (16, True, True), (16, False, True), (32, False, True)] * 2
_PASSES = 150  # over the traps that still meet, in one attempt
_SPREAD = 2.0  # legs to either side that a push takes along
_OVERSHOOT = 1.08
_STILL = 0.05  # of a clearance; a trap that moves less than this is never pushed


def detours(
    start_um: Floats, end_um: Floats, roomy_um: Floats, tight_um: Floats, box_um: Floats, flat: bool
) -> Iterator[Floats]:
    """Attempts, each as the corners of every path: corners x N x 3. The caller checks them.

    Two points are apart if outside the ellipsoid whose half axes are the later one's row of
    `roomy_um` or, failing that, of `tight_um`. Paths stay between the two rows of `box_um`.
    """
    rng, way_um = np.random.default_rng(0), end_um - start_um
    free = np.abs(way_um / tight_um).max(axis=1) > _STILL
    across = np.column_stack([-way_um[:, 1], way_um[:, 0], np.zeros(len(free))])
    across /= np.linalg.norm(across, axis=1, keepdims=True) + 1e-300
    failures = np.zeros(len(free))
    attempts = _IN_PLANE + (_LAST_IN_PLANE if flat else _THROUGH_Z)
    for number, (legs, roomy, lifted) in enumerate(attempts, 1):
        clear_um, gone = roomy_um if roomy else tight_um, np.linspace(0, 1, legs + 1)[:, None]
        # Pushing cannot get a path round a wall, so one that was stuck starts from an arch.
        if lifted:
            heights = rng.choice([-1, 1], len(free)) * (1 + failures / 8 * rng.random(len(free)))
            arches_um = np.outer(heights * (failures > 0), [0, 0, 1]) * clear_um
        else:
            widths = rng.uniform(-1, 1, len(free)) * (failures - 1).clip(0) ** 1.5
            arches_um = widths[:, None] * across * clear_um
        arch = np.minimum(np.minimum(gone, 1 - gone) * 4, 1)
        paths = start_um[:, None] + gone * way_um[:, None] + arch * arches_um[:, None]
        paths = np.ascontiguousarray(paths)
        paths[:, 1:-1], paths[:, -1] = paths[:, 1:-1].clip(*box_um), end_um
        stuck, boxes = free.copy(), np.empty((len(free), 2, 3))
        _push_apart(paths, 1 / clear_um, free, stuck, boxes, box_um, float(lifted))
        failures += stuck
        if not stuck.any() or number == len(attempts):
            yield np.ascontiguousarray(paths.transpose(1, 0, 2))


@in_place
def _push_apart(
    paths: Floats, scales: Floats, free: Bools, unsure: Bools, boxes: Floats, box: Floats,
    lift: float,
) -> None:  # fmt: skip
    """Afterwards `unsure` marks the traps that may still meet another."""
    for i in range(len(paths)):
        _enclose(paths, boxes, box, i)
    for _ in range(_PASSES):
        for i in range(len(paths)):
            if not unsure[i]:
                continue
            unsure[i] = False
            for j in range(len(paths)):
                near, later = i != j, max(i, j)
                for axis in range(3):
                    gap = max(
                        boxes[i, 0, axis] - boxes[j, 1, axis], boxes[j, 0, axis] - boxes[i, 1, axis]
                    )
                    near &= gap * scales[later, axis] < 1
                if near and _separate(paths, i, j, scales[later], 0.5 * free[j], lift):
                    unsure[i], unsure[j] = True, free[j]
                    for k in (i, j):
                        _enclose(paths, boxes, box, k)


@inner
def _enclose(paths: Floats, boxes: Floats, box: Floats, i: int) -> None:
    """Keep a path within `box`, and note its own."""
    for axis in range(3):
        low, high = np.inf, -np.inf
        for corner in range(paths.shape[1]):
            value = paths[i, corner, axis]
            if 0 < corner < paths.shape[1] - 1:
                value = paths[i, corner, axis] = min(max(value, box[0, axis]), box[1, axis])
            low, high = min(low, value), max(high, value)
        boxes[i, 0, axis], boxes[i, 1, axis] = low, high


@inner
def _apart(paths: Floats, i: int, j: int, corner: int, scale: Floats) -> tuple[float, float, float]:
    return (
        (paths[i, corner, 0] - paths[j, corner, 0]) * scale[0],
        (paths[i, corner, 1] - paths[j, corner, 1]) * scale[1],
        (paths[i, corner, 2] - paths[j, corner, 2]) * scale[2],
    )


@inner
def _separate(paths: Floats, i: int, j: int, scale: Floats, share: float, lift: float) -> bool:
    """Push where the two are closest, if too close; `j` takes `share` of it."""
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
            nx, ny, nz, vx, vy = px, py, pz * lift, dx, dy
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
