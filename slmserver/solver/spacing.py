"""Distances between traps and between frames, measured in spot widths."""

import numpy as np
from scipy.spatial import KDTree

from slmserver.arrays import Floats, Integers
from slmserver.optics import Optics

COINCIDENT = 0.01  # two traps this close are one
OVERLAPPING = 1.0  # their depths can no longer be set separately
LONGEST_STEP = 1.2  # beyond this the old and the new spot are two wells during the refresh
JUMP = 5.0  # the old and the new spot have nothing in common


def in_spot_widths(optics: Optics, offsets_um: Floats) -> Floats:
    scaled = offsets_um / optics.spot_width_um
    lengths: Floats = np.sqrt(np.einsum("ij,ij->i", scaled, scaled))
    return lengths


def closest_pair(optics: Optics, positions_um: Floats) -> tuple[int, int, float] | None:
    """Two traps and their distance, if any overlap. Opposite edges of the field are one place."""
    period = np.array([1, 1, 0]) * optics.field_of_view_um / optics.spot_width_um
    points = (positions_um + optics.offset_um) / optics.spot_width_um + period / 2
    suspects = _suspects(points, period)
    if len(suspects) < 2:
        return None
    points = points[suspects]
    points[:, :2] = points[:, :2].clip(0, period[:2] * (1 - 1e-12))
    # A tree is quadratic in a heap of equal points, so look for those first.
    order = np.lexsort(points.T)
    equal = ~np.diff(points[order], axis=0).any(axis=1)
    if equal.any():
        pair, distance = order[equal.argmax() :][:2], 0.0
    else:
        tree = KDTree(points, boxsize=period)
        found = tree.query(points, k=2, distance_upper_bound=OVERLAPPING)
        distances, neighbours = map(np.asarray, found)
        nearest = distances[:, 1].argmin()
        pair, distance = neighbours[nearest], float(distances[nearest, 1])
    if distance >= OVERLAPPING:
        return None
    first, second = sorted(suspects[pair].tolist())
    return first, second, distance


def _suspects(points: Floats, period: Floats) -> Integers:
    """A few points, among which are all that overlap. Two sorts cost a tenth of a tree of all.

    Overlapping points share one of two staggered sets of strips, and are close along it.
    """
    x, y = points[:, 0], points[:, 1]
    suspect = (np.minimum(x, period[0] - x) < OVERLAPPING) | (
        np.minimum(y, period[1] - y) < OVERLAPPING
    )
    for stagger in (0, 0.5):
        along_strips = np.floor(y / (2 * OVERLAPPING) + stagger) * period[0] + x
        order = np.argsort(along_strips)
        close = np.flatnonzero(np.diff(along_strips[order]) < OVERLAPPING)
        suspect[order[close]] = suspect[order[close + 1]] = True
    return np.flatnonzero(suspect)
