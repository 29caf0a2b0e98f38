"""The atom of each target, for the least sum of squared distances.

Squared distance keeps the longest move short and paths apart; plain distance does neither.
General solvers need the matrix of all distances, and are many times slower at 1024 atoms already.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from slmserver.arrays import Floats, Integers
from slmserver.compiling import in_place
from slmserver.motion.augmenting import LEAF, Assignment, Candidates, Leaves, reassign
from slmserver.motion.duals import estimate_duals
from slmserver.motion.feasibility import Feasibility

_ESTIMATED_FROM = 200  # targets; for fewer, an estimate of the duals costs more than it saves
# These are in squared spacings.
_REACH = 4.9  # of a target's list
# The duals start low, because an overestimate converges slowly: by this times the root of the
# spare atoms' share.
_UNDERESTIMATE = 10.0
_TIE = 1e-9


def assign(atoms_um: Floats, targets_um: Floats) -> Integers:
    """Return the atom of each target. There must be enough atoms."""
    return next(ever_shorter(atoms_um, targets_um))


def ever_shorter(atoms_um: Floats, targets_um: Floats) -> Iterator[Integers]:
    """Yield the best assignment, then again and again the best one with a shorter longest move."""
    atoms, targets = (np.array(points.T, float, order="C") for points in (atoms_um, targets_um))
    _split(atoms, rows := np.arange(len(atoms_um)))
    spacings = _spacing(atoms), _spacing(targets)
    spare, count = len(atoms_um) - len(targets_um), len(targets_um)
    unit = spacings[0] * spacings[1]
    duals = np.zeros(len(atoms_um))
    if count >= _ESTIMATED_FROM:
        with np.errstate(all="ignore"):
            guess = estimate_duals(atoms, targets, spacings) / unit
        if np.isfinite(guess).all():
            guess -= np.partition(guess, spare)[spare] + _UNDERESTIMATE * (spare / len(rows)) ** 0.5
            duals = unit * np.rint(guess.clip(0))  # a lattice then has ties, which are quick
    pairs, leaves = unassigned(duals, count), leaves_of(atoms, targets, duals)
    room = 96 * count + 2 * len(duals)
    lists = Candidates(
        atoms=np.empty(room, np.uint32),
        costs=np.empty(room),
        first=np.zeros(count + 1, np.int64),
        last=np.zeros(count, np.int64),
        unlisted=np.full(count, -np.inf),
        reaches=np.full(count, _REACH * unit),
    )
    tie = _TIE * unit + 1e-13 * float(max(np.abs(atoms).max(), np.abs(targets).max())) ** 2
    waiting, cap, feasibility = _shuffled(count), np.inf, None
    while reassign(pairs, lists, leaves, waiting, cap, tie):
        yield rows[pairs.atom_of_target]
        cap = float(pairs.cost.max()) - 1e-6 * unit
        waiting = np.flatnonzero(pairs.cost >= cap)
        feasibility = feasibility or Feasibility(leaves)
        if feasibility.rules_out(pairs, waiting, cap):
            return


def unassigned(duals: Floats, targets: int) -> Assignment:
    """Return an assignment with no pairs yet, for atoms with these duals."""
    return Assignment(duals, np.full(len(duals), -1), np.full(targets, -1), np.zeros(targets))


def leaves_of(atoms: Floats, targets: Floats, duals: Floats) -> Leaves:
    """Return the leaves for 3 x N atoms, which are in the order of a k-d tree."""
    count = -(-len(duals) // LEAF)
    slopes, low, high = np.zeros((3, count)), np.empty((3, count)), np.empty((3, count))
    fit, excess, bounds = np.zeros(len(duals)), np.full(count, np.inf), np.empty(count)
    _fit_leaves(leaves := Leaves(atoms, targets, slopes, low, high, fit, excess, bounds), duals)
    return leaves


@lru_cache(8)
def _shuffled(count: int) -> Integers:
    """Return a scattered order, in which targets find free atoms nearby for longest."""
    return np.random.default_rng(0).permutation(count)


@in_place
def _spacing(points: Floats) -> float:
    """Return the usual distance between neighbours: the second least of a few points' own."""
    count, least, second = points.shape[1], np.inf, np.inf
    for sample in range(5):
        i, nearest = (2 * sample + 1) * count // 10, np.inf
        for j in range(count):
            dx, dy = points[0, j] - points[0, i], points[1, j] - points[1, i]
            squared = dx * dx + dy * dy + (points[2, j] - points[2, i]) ** 2
            if 1e-12 < squared < nearest:
                nearest = squared
        least, second = min(least, nearest), min(second, max(least, nearest))
    return np.sqrt(second) if second < np.inf else 1.0


@in_place
def _fit_leaves(leaves: Leaves, duals: Floats) -> None:
    """Fit each leaf's slopes to the duals by least squares, one axis at a time."""
    atoms, fit = leaves.atoms, leaves.fit
    for leaf in range(len(leaves.excess)):
        first, last = LEAF * leaf, min(LEAF * (leaf + 1), len(duals))
        for turn in range(6):
            axis, mean, spread, rise = turn % 3, 0.0, 1e-9, 0.0
            for i in range(first, last):
                mean += atoms[axis, i] / (last - first)
            for i in range(first, last):
                spread += (atoms[axis, i] - mean) ** 2
                rise += (atoms[axis, i] - mean) * (duals[i] - fit[i])
            old = leaves.slopes[axis, leaf]
            slope = old + rise / spread if spread > 1e-3 else 0.0
            low, high = np.inf, -np.inf
            for i in range(first, last):
                fit[i] += (slope - old) * (atoms[axis, i] + (slope + old) / 4)
                low, high = min(low, atoms[axis, i]), max(high, atoms[axis, i])
            leaves.low[axis, leaf], leaves.high[axis, leaf] = low + slope / 2, high + slope / 2
            leaves.slopes[axis, leaf] = slope
        for i in range(first, last):
            leaves.excess[leaf] = min(leaves.excess[leaf], duals[i] - fit[i])


@in_place
def _split(points: Floats, rows: Integers) -> None:
    """Put 3 x N points in the order of a k-d tree, by Hoare's selection of each median."""
    size = LEAF
    while size < len(rows):
        size *= 2
    while size > LEAF:
        for first in range(0, len(rows) - size // 2, size):
            left, middle, right = first, first + size // 2, min(first + size, len(rows)) - 1
            axis, widest = 0, 0.0
            for k in range(3):
                low = high = points[k, left]
                for i in range(left, right + 1):
                    low, high = min(low, points[k, i]), max(high, points[k, i])
                if high - low > widest:
                    axis, widest = k, high - low
            while left < right:
                pivot, i, j = points[axis, middle], left, right
                while i <= j:
                    while points[axis, i] < pivot:
                        i += 1
                    while points[axis, j] > pivot:
                        j -= 1
                    if i <= j:
                        for k in range(3):
                            points[k, i], points[k, j] = points[k, j], points[k, i]
                        rows[i], rows[j], i, j = rows[j], rows[i], i + 1, j - 1
                left, right = i if j < middle else left, j if middle < i else right
        size //= 2
