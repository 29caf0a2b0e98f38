"""Which depths get a transform of their own, or whether to cut the rows instead.

This sets the cost, never a trap's position. Costs are in units of one wide tap, out and back.
"""

import numpy as np

from slmserver.arrays import Complexes, Floats, Integers
from slmserver.backends import footprints
from slmserver.backends.cpu.columns import Columns
from slmserver.backends.cpu.tables import Layout, TrapTables

_CANDIDATES = 48
_PLANE_COST = 7.5  # for each cell of a whole row's grid
_SEGMENT_COST = 5.5  # for each cell of a segment's
_WIDE_COST = 6.0  # for each footprint that is off its plane
_STRIPS_FROM = 0.85  # columns for each cell of the grid
_NO_WIDE: tuple[Integers, Integers, Complexes] = (
    np.empty(0, np.int64),
    np.zeros(1, np.int64),
    np.empty(0, np.complex64),
)


def arrange(columns: Columns, whole: Layout, cut: Layout) -> tuple[Layout, TrapTables]:
    """The cheaper layout, and the tables for it."""
    depths, bounds = columns.depths, columns.depth_starts
    wide: Integers
    curvature: Floats
    if len(depths) == 1:
        layout, planes, narrow = whole, depths, bounds.reshape(1, 2)
        wide, curvature = np.empty(0, np.int64), np.empty(0)
    else:
        counts = np.diff(bounds)
        chosen, cost = _choose_planes(depths, counts, whole.fft.length)
        middle = (depths[:1] + depths[-1:]) / 2
        footprint = _WIDE_COST + footprints.wide_sizes(depths - middle, cut.fft.length)
        each = _SEGMENT_COST * cut.fft.length + np.sum(counts * footprint)
        is_wide = np.ones(len(depths), bool)
        if len(cut.panel.centres) * each < cost:
            layout, planes, narrow = cut, middle, np.zeros((1, 2), np.int64)
        else:
            layout, planes, is_wide[chosen] = whole, depths[chosen], False
            narrow = np.column_stack([bounds[chosen], bounds[chosen + 1]])
        wide = np.flatnonzero(np.repeat(is_wide, counts))
        curvature = np.repeat(depths, counts)[wide]

    wide_bounds, taps = np.zeros(len(planes) + 1, np.int64), _NO_WIDE
    if len(wide):
        plane = np.searchsorted((planes[1:] + planes[:-1]) / 2, curvature)
        wide_bounds = np.searchsorted(plane, np.arange(len(planes) + 1))
        tilt, left = columns.tilt_x[wide], curvature - planes[plane]
        centres = layout.panel.centres[:, None]
        taps = footprints.wide_taps(
            (tilt + 2 * left * centres).ravel(),
            np.tile(left, len(centres)),
            (tilt * (centres - whole.panel.centres[0]) + left * centres**2).ravel(),
            layout.fft.length,
        )
    chirps = footprints.phasors(planes[:, None] * layout.squares)
    curvatures = np.concatenate([planes, curvature])
    return layout, TrapTables(*columns[1:7], narrow, chirps, curvatures, wide, wide_bounds, *taps)


def strips_pay(columns: Columns, whole: Layout) -> bool:
    return len(columns.depths) == 1 and len(columns.first_cells) > _STRIPS_FROM * whole.fft.length


def _choose_planes(depths: Floats, counts: Integers, length: int) -> tuple[Integers, float]:
    """Which depths, and the cost: add the most useful one for as long as it pays."""
    candidates = np.arange(len(depths))
    if len(depths) > _CANDIDATES:
        crowded = np.argsort(counts)[-_CANDIDATES // 3 :]
        spaced = np.searchsorted(counts.cumsum(), np.linspace(1, counts.sum(), _CANDIDATES))
        candidates = np.union1d(crowded, spaced)
    distance = depths[candidates, None] - depths
    costs = counts * (distance != 0) * (_WIDE_COST + footprints.wide_extent(distance, length))
    chosen: list[int] = []
    current, total = np.full(len(depths), np.inf), np.inf
    while True:
        totals = np.minimum(costs, current).sum(axis=1)
        best = int(totals.argmin())
        if total - totals[best] <= _PLANE_COST * length:
            return candidates[sorted(chosen)], total + len(chosen) * _PLANE_COST * length
        chosen.append(best)
        current, total = np.minimum(current, costs[best]), totals[best]
