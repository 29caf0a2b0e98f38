"""Which depths get a transform of their own. This sets the cost, never a trap's position."""

import numpy as np

from slmserver.arrays import Floats
from slmserver.backends.footprints import wide_extent

_CANDIDATES = 48
_PLANE_COST = 10.0  # for each cell of the grid, in units of one wide tap
_WIDE_COST = 12.0  # for being off the plane at all


def choose_planes(curvature: Floats, length: int) -> Floats:
    """The curvatures of the planes, ascending: add the most useful one for as long as it pays."""
    if (curvature == curvature[0]).all():
        return curvature[:1].copy()
    levels, counts = np.unique(curvature, return_counts=True)
    candidates = levels
    if len(levels) > _CANDIDATES:
        crowded = levels[np.argsort(counts)[-_CANDIDATES // 3 :]]
        spaced = np.sort(curvature)[np.linspace(0, len(curvature) - 1, _CANDIDATES, dtype=int)]
        candidates = np.union1d(crowded, spaced)
    distance = candidates[:, None] - levels
    costs = counts * np.where(distance == 0, 0, _WIDE_COST + wide_extent(distance, length))
    chosen: list[int] = []
    current = np.full(len(levels), np.inf)
    while True:
        totals = np.minimum(costs, current).sum(axis=1)
        best = int(totals.argmin())
        if current.sum() - totals[best] <= _PLANE_COST * length:
            return candidates[sorted(chosen)]
        chosen.append(best)
        current = np.minimum(current, costs[best])
