"""Assignment on squared distance, by an auction with a falling bid increment.

The method is that of D. P. Bertsekas, Ann. Oper. Res. 14, 105 (1988). Targets bid for atoms, and
an idle bidder for each surplus atom takes the cheapest. No cost matrix is made: a target keeps a
short list of its best atoms, which holds until their prices have risen past the best of the rest.
General solvers need the matrix, and are several times slower at 1024 atoms already.
"""

import numpy as np

from slmserver.arrays import Floats, Integers
from slmserver.compiling import cached

_LEAF = 16  # neighbouring atoms that a search takes or passes over together
_LISTED = 8
_SCALING = 6.0
_FIRST = 2.5e-3  # the first increment, over the squared size of the whole problem
# The last, over the squared spacing of the atoms. The mean cost is within two of the least.
_PRECISION = 1e-4


def assign(atoms_um: Floats, targets_um: Floats) -> Integers:
    """The atom of each target, for the least sum of squared distances. There must be enough.

    Squared distance keeps the longest move short and paths apart; plain distance does neither.
    """
    if len(atoms_um) == 1:
        return np.zeros(len(targets_um), np.int64)
    order = _in_leaves(atoms_um)
    atoms = np.ascontiguousarray(atoms_um[order].T)
    starts = np.arange(0, len(order), _LEAF)
    low, high = (reduce.reduceat(atoms, starts, axis=1) for reduce in (np.minimum, np.maximum))
    leaf_sizes = np.sum((high - low) ** 2, axis=0)
    extent = np.sum(np.ptp(np.concatenate([atoms_um, targets_um]), axis=0) ** 2) + 1e-12
    last = max(_PRECISION * float(np.median(leaf_sizes)) / _LEAF, 1e-12 * extent)
    targets = np.array(targets_um, float, order="C")
    return order[_auction(atoms, low, high, targets, max(_FIRST * extent, last), last)]


def _in_leaves(points: Floats) -> Integers:
    """An order in which each run of _LEAF points is compact: that of a k-d tree."""
    order = np.arange(len(points))
    size = _LEAF * 2 ** int(np.ceil(np.log2(len(points) / _LEAF)).clip(0))
    while size > _LEAF:
        starts, part, ordered = np.arange(0, len(order), size), order * 0, points[order]
        part[starts[1:]] = 1
        part = part.cumsum()
        spans = np.maximum.reduceat(ordered, starts) - np.minimum.reduceat(ordered, starts)
        along = ordered[np.arange(len(order)), spans.argmax(axis=1)[part]]
        order, size = order[np.lexsort([along, part])], size // 2
    return order


@cached
def _auction(
    atoms: Floats, low: Floats, high: Floats, targets: Floats, increment: float, last: float
) -> Integers:
    count, real = atoms.shape[1], len(targets)
    prices, floors, bounds = np.zeros(count), np.zeros(low.shape[1]), np.empty(low.shape[1])
    listed, costs = np.zeros((real, _LISTED), np.int64), np.full((real, _LISTED), np.inf)
    unlisted = np.full(real, -np.inf)  # no atom off a target's list is a better buy than this
    heap, keys = np.arange(count), np.zeros(count)  # cheapest first, by prices that may be old
    owners, waiting = np.empty(count, np.int64), np.empty(count, np.int64)
    while True:
        owners[:] = -1
        for bidder in range(count):
            waiting[bidder] = bidder
        front, left = 0, count
        while left:
            bidder = waiting[front]
            if bidder >= real:
                atom = _cheapest(heap, keys, prices)
                margin = max(keys[1 : min(3, count)].min() - prices[atom], 0.0)
            else:
                while True:
                    atom, best, second = 0, np.inf, np.inf
                    for k in range(_LISTED):
                        value = costs[bidder, k] + prices[listed[bidder, k]]
                        second = min(second, max(value, best))
                        atom = listed[bidder, k] if value < best else atom
                        best = min(best, value)
                    if best <= unlisted[bidder] + increment and best < np.inf:
                        break
                    unlisted[bidder] = _search(
                        atoms, low, high, prices, floors, bounds,
                        targets[bidder], listed[bidder], costs[bidder],
                    )  # fmt: skip
                margin = max(min(second, unlisted[bidder]) - best, 0.0)
            prices[atom] += margin + increment
            outbid, owners[atom] = owners[atom], bidder
            if outbid >= 0:
                waiting[(front + left) % count] = outbid
            else:
                left -= 1
            front = (front + 1) % count
        if increment <= last:
            break
        increment = max(increment / _SCALING, last)
    bought = np.empty(real, np.int64)
    for atom in range(count):
        if owners[atom] < real:
            bought[owners[atom]] = atom
    return bought


@cached
def _cheapest(heap: Integers, keys: Floats, prices: Floats) -> int:
    """Prices only rise, so the top is the cheapest once its own key is up to date."""
    while keys[0] < prices[heap[0]]:
        atom, place, child = heap[0], 0, 1
        while child < len(heap):
            if child + 1 < len(heap) and keys[child + 1] < keys[child]:
                child += 1
            if keys[child] >= prices[atom]:
                break
            heap[place], keys[place] = heap[child], keys[child]
            place, child = child, 2 * child + 1
        heap[place], keys[place] = atom, prices[atom]
    return heap[0]


@cached
def _search(
    atoms: Floats, low: Floats, high: Floats, prices: Floats, floors: Floats, bounds: Floats,
    target: Floats, listed: Integers, costs: Floats,
) -> float:  # fmt: skip
    """Make a target's list afresh, best first, and return the value of its last place.

    `floors` holds each leaf's lowest price as last seen.
    """
    x, y, z = target[0], target[1], target[2]
    limit = -np.inf  # the old list shows that there are enough atoms within this
    for k in range(_LISTED):
        limit = max(limit, costs[k] + prices[listed[k]])
    limit *= 1 + 1e-12
    costs[:] = np.inf
    for leaf in range(len(floors)):
        dx = max(low[0, leaf] - x, x - high[0, leaf], 0.0)
        dy = max(low[1, leaf] - y, y - high[1, leaf], 0.0)
        dz = max(low[2, leaf] - z, z - high[2, leaf], 0.0)
        bounds[leaf] = dx * dx + dy * dy + dz * dz + floors[leaf]
    for leaf in range(len(floors)):
        if bounds[leaf] > limit:
            continue
        floor = np.inf
        for atom in range(_LEAF * leaf, min(_LEAF * (leaf + 1), len(prices))):
            dx, dy, dz = atoms[0, atom] - x, atoms[1, atom] - y, atoms[2, atom] - z
            cost = dx * dx + dy * dy + dz * dz
            value, floor = cost + prices[atom], min(floor, prices[atom])
            if value <= limit:
                k = _LISTED - 1
                while k and costs[k - 1] + prices[listed[k - 1]] > value:
                    listed[k], costs[k] = listed[k - 1], costs[k - 1]
                    k -= 1
                listed[k], costs[k] = atom, cost
                limit = min(limit, costs[-1] + prices[listed[-1]])
        floors[leaf] = floor
    return costs[-1] + prices[listed[-1]]
