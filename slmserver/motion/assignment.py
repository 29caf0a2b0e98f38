"""The atom of each target, for the least sum of squared distances.

Squared distance keeps the longest move short and paths apart; plain distance does neither.
General solvers need the matrix of all distances, and are many times slower at 1024 atoms already.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from slmserver.arrays import Floats, Integers
from slmserver.compiling import in_place
from slmserver.motion.augmenting import LEAF, Lists, Market, Search, augment
from slmserver.motion.prices import guess_prices

_GUESSED_FROM = 200  # targets; for fewer, a guess at the prices costs more than it saves
# These are in squared spacings.
_REACH = 4.9  # of a target's list
# Off the guess, by the root of the spare atoms' share: one that is too dear is slow to put right.
_CAUTION = 10.0
_TIE = 1e-9


def assign(atoms_um: Floats, targets_um: Floats) -> Integers:
    """There must be enough atoms."""
    return next(ever_shorter(atoms_um, targets_um))


def ever_shorter(atoms_um: Floats, targets_um: Floats) -> Iterator[Integers]:
    """The best assignment, then again and again the best one with a shorter longest move."""
    atoms, targets = (np.array(points.T, float, order="C") for points in (atoms_um, targets_um))
    _split(atoms, rows := np.arange(len(atoms_um)))
    spacings = _spacing(atoms), _spacing(targets)
    spare, count = len(atoms_um) - len(targets_um), len(targets_um)
    unit = spacings[0] * spacings[1]
    prices = np.zeros(len(atoms_um))
    if count >= _GUESSED_FROM:
        with np.errstate(all="ignore"):
            guess = guess_prices(atoms, targets, spacings) / unit
        if np.isfinite(guess).all():
            guess -= np.partition(guess, spare)[spare] + _CAUTION * (spare / len(guess)) ** 0.5
            prices = unit * np.rint(guess.clip(0))  # a lattice then has ties, which are quick
    free = np.full(len(prices), -1)
    market = Market(atoms, targets, prices, free, free[:count].copy(), np.zeros(count))
    lists, search = _lists(market, unit), _search(len(prices), count)
    tie = _TIE * unit + 1e-13 * float(max(np.abs(atoms).max(), np.abs(targets).max())) ** 2
    waiting, cap = _shuffled(count), np.inf
    while augment(market, lists, search, waiting, cap, tie):
        yield rows[market.bought]
        cap = float(market.paid.max()) - 1e-6 * unit
        waiting = np.flatnonzero(market.paid >= cap)
        market.owners[market.bought[waiting]] = -1
        market.bought[waiting] = -1


@lru_cache(8)
def _shuffled(count: int) -> Integers:
    """Targets that join in a scattered order find free atoms nearby for longest."""
    return np.random.default_rng(0).permutation(count)


def _lists(market: Market, unit: float) -> Lists:
    count, size = len(market.bought), len(market.prices)
    leaves, room = -(-size // LEAF), 96 * count + 2 * size
    boxes, planes, floors = np.zeros((9, leaves)), np.zeros(size), np.empty(leaves)
    _fit_leaves(market.atoms, market.prices, boxes, planes, floors)
    return Lists(
        boxes=boxes,
        planes=planes,
        floors=floors,
        bounds=np.empty(leaves),
        atoms=np.empty(room, np.uint32),
        costs=np.empty(room),
        spans=np.zeros((count + 1, 2), np.int64),
        unlisted=np.full(count, -np.inf),
        reaches=np.full(count, _REACH * unit),
    )


def _search(atoms: int, targets: int) -> Search:
    items = atoms + targets
    return Search(
        keys=np.full(items, np.inf),
        heap=np.empty(items, np.int64),
        places=np.full(items, -1),
        reached=np.empty(atoms, np.int64),
        ties=np.empty(atoms, np.int64),
        picks=np.empty(atoms + 1, np.uint32),
        via=np.empty(atoms, np.int64),
        costs=np.empty(atoms),
        bases=np.empty(targets),
    )


@in_place
def _spacing(points: Floats) -> float:
    """The usual distance between neighbours: the second least of a few points' own."""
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
def _fit_leaves(
    atoms: Floats, prices: Floats, boxes: Floats, planes: Floats, floors: Floats
) -> None:
    """Fill in these three of `Lists`. The slopes are a least-squares fit, one axis at a time."""
    for leaf in range(len(floors)):
        first, last = LEAF * leaf, min(LEAF * (leaf + 1), len(prices))
        for turn in range(6):
            axis, mean, spread, rise = turn % 3, 0.0, 1e-9, 0.0
            for i in range(first, last):
                mean += atoms[axis, i] / (last - first)
            for i in range(first, last):
                spread += (atoms[axis, i] - mean) ** 2
                rise += (atoms[axis, i] - mean) * (prices[i] - planes[i])
            old = boxes[6 + axis, leaf]
            slope = old + rise / spread if spread > 1e-3 else 0.0
            low, high = np.inf, -np.inf
            for i in range(first, last):
                planes[i] += (slope - old) * (atoms[axis, i] + (slope + old) / 4)
                low, high = min(low, atoms[axis, i]), max(high, atoms[axis, i])
            boxes[axis, leaf], boxes[3 + axis, leaf] = low + slope / 2, high + slope / 2
            boxes[6 + axis, leaf] = slope
        floors[leaf] = np.inf
        for i in range(first, last):
            floors[leaf] = min(floors[leaf], prices[i] - planes[i])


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
