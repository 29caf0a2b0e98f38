"""Which values of z get a transform of their own, or whether to segment the rows instead.

This sets the cost, never a trap's position. Costs are in units of one wide tap, out and back.
"""

from typing import NamedTuple

import numpy as np

from slmserver.arrays import Floats, Integers
from slmserver.backends import footprints
from slmserver.backends.cpu.tables import Layout

_CANDIDATES = 48
_PLANE_COST = 7.5  # for each cell of a whole row's grid
_SEGMENT_COST = 5.5  # for each cell of a segment's
_INTERPOLATION_COST = 2.5  # for each pixel of a row
_WIDE_COST = 6.0  # for each footprint that is off its plane
_FIRST = np.zeros(1, np.int64)


class Planes(NamedTuple):
    """These are the planes that get a grid each, and the plane that each defocus uses."""

    plane_of_defocus: Integers  # for each defocus, the plane whose grid it uses
    own_defocuses: Integers  # for each plane, the defocus that is exactly on it, or -1
    curvatures: Floats  # of the planes


def choose_planes(
    defocuses: Floats,
    counts: Integers,
    whole: Layout,
    segmented: Layout,
    interpolated: Layout | None,
) -> tuple[Layout, Planes]:
    """Return the cheapest of the three layouts, and its planes.

    `defocuses` are the distinct curvatures, and `counts` says how many columns have each.
    """
    if len(defocuses) == 1:
        return interpolated or whole, Planes(_FIRST, _FIRST, defocuses)
    chosen, cost = _choose(defocuses, counts, whole.fft.length)
    middle = (defocuses.min(keepdims=True) + defocuses.max()) / 2
    footprint = _WIDE_COST + footprints.wide_sizes(defocuses - middle, segmented.fft.length)
    segmented_cost = len(segmented.centres) * (
        _SEGMENT_COST * segmented.fft.length + float(counts @ footprint)
    )
    if interpolated:  # this layout has no wide footprints, so each defocus needs a plane
        pixels, own = len(interpolated.pixel_columns), np.arange(len(defocuses))
        each = _PLANE_COST * interpolated.fft.length + _INTERPOLATION_COST * pixels
        if len(defocuses) * each < min(cost, segmented_cost) or len(chosen) == len(defocuses):
            return interpolated, Planes(own, own, defocuses)
    if segmented_cost < cost:
        return segmented, Planes(np.zeros(len(defocuses), np.int64), _FIRST - 1, middle)
    plane_of_defocus = np.abs(defocuses[:, None] - defocuses[chosen]).argmin(axis=1)
    return whole, Planes(plane_of_defocus, chosen, defocuses[chosen])


def _choose(defocuses: Floats, counts: Integers, length: int) -> tuple[Integers, float]:
    """Add the most useful plane for as long as it pays. Returns their defocuses, and the cost."""
    candidates = np.arange(len(defocuses))
    if len(defocuses) > _CANDIDATES:
        crowded, rising = np.argsort(counts)[-_CANDIDATES // 3 :], np.argsort(defocuses)
        shares = np.linspace(1, counts.sum(), _CANDIDATES)
        candidates = np.union1d(crowded, rising[np.searchsorted(counts[rising].cumsum(), shares)])
    distance = defocuses[candidates, None] - defocuses
    costs = counts * (distance != 0) * (_WIDE_COST + footprints.wide_extent(distance, length))
    chosen: list[int] = []
    current, total = np.full(len(defocuses), np.inf), np.inf
    while True:
        totals = np.minimum(costs, current).sum(axis=1)
        best = int(totals.argmin())
        if total - totals[best] <= _PLANE_COST * length:
            return candidates[chosen], total + len(chosen) * _PLANE_COST * length
        chosen.append(best)
        current, total = np.minimum(current, costs[best]), totals[best]
