"""Distances between traps and between frames, measured in spot widths."""

import numpy as np
from scipy.spatial import KDTree

from slmserver.arrays import Floats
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
    points = positions_um / optics.spot_width_um
    points[:, :2] = np.clip(points[:, :2] + period[:2] / 2, 0, period[:2] * (1 - 1e-12))
    points = points[:, : 3 if np.ptp(points[:, 2]) else 2]
    # A tree is quadratic in a heap of equal points, so look for those first.
    order = np.argsort(points @ np.array([1, np.pi, np.e])[: points.shape[1]])
    equal = ~np.diff(points[order], axis=0).any(axis=1)
    if equal.any():
        first, second = sorted(order[equal.argmax() :][:2].tolist())
        return first, second, 0.0
    tree = KDTree(points, boxsize=period[: points.shape[1]], balanced_tree=False)
    distances, neighbours = tree.query(points, k=2, distance_upper_bound=OVERLAPPING)
    trap = int(distances[:, 1].argmin())
    if not distances[trap, 1] < OVERLAPPING:
        return None
    first, second = sorted(neighbours[trap].tolist())
    return first, second, float(distances[trap, 1])
