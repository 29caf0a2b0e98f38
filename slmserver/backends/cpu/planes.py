"""Which depths get a transform of their own, or whether to cut the rows instead.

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
_FILLING_COST = 2.5  # for each pixel of a row
_WIDE_COST = 6.0  # for each footprint that is off its plane
_FIRST = np.zeros(1, np.int64)


class Planes(NamedTuple):
    homes: Integers  # each depth's plane
    own_depths: Integers  # the one that is on each plane, or -1
    curvatures: Floats


def choose_planes(
    depths: Floats, counts: Integers, whole: Layout, cut: Layout, filled: Layout | None
) -> tuple[Layout, Planes]:
    """For distinct depths with this many columns each. The layout is the cheapest of the three."""
    if len(depths) == 1:
        return filled or whole, Planes(_FIRST, _FIRST, depths)
    chosen, cost = _choose(depths, counts, whole.fft.length)
    middle = (depths.min(keepdims=True) + depths.max()) / 2
    footprint = _WIDE_COST + footprints.wide_sizes(depths - middle, cut.fft.length)
    cut_cost = len(cut.centres) * (_SEGMENT_COST * cut.fft.length + float(counts @ footprint))
    if filled:  # which has no wide footprints
        each = _PLANE_COST * filled.fft.length + _FILLING_COST * len(filled.columns)
        if len(depths) * each < min(cost, cut_cost) or len(chosen) == len(depths):
            return filled, Planes(np.arange(len(depths)), np.arange(len(depths)), depths)
    if cut_cost < cost:
        return cut, Planes(np.zeros(len(depths), np.int64), _FIRST - 1, middle)
    homes = np.abs(depths[:, None] - depths[chosen]).argmin(axis=1)
    return whole, Planes(homes, chosen, depths[chosen])


def _choose(depths: Floats, counts: Integers, length: int) -> tuple[Integers, float]:
    """Which depths, and the cost: add the most useful one for as long as it pays."""
    candidates = np.arange(len(depths))
    if len(depths) > _CANDIDATES:
        crowded, rising = np.argsort(counts)[-_CANDIDATES // 3 :], np.argsort(depths)
        shares = np.linspace(1, counts.sum(), _CANDIDATES)
        candidates = np.union1d(crowded, rising[np.searchsorted(counts[rising].cumsum(), shares)])
    distance = depths[candidates, None] - depths
    costs = counts * (distance != 0) * (_WIDE_COST + footprints.wide_extent(distance, length))
    chosen: list[int] = []
    current, total = np.full(len(depths), np.inf), np.inf
    while True:
        totals = np.minimum(costs, current).sum(axis=1)
        best = int(totals.argmin())
        if total - totals[best] <= _PLANE_COST * length:
            return candidates[chosen], total + len(chosen) * _PLANE_COST * length
        chosen.append(best)
        current, total = np.minimum(current, costs[best]), totals[best]
