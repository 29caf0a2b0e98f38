"""The assignment's search: shortest augmenting paths, with no matrix of costs.

Every atom has a dual variable, and a pair's reduced cost is its cost plus that. An assignment is
optimal if each target has its atom of least reduced cost, and no free atom has a larger dual than
one in use. Targets join one by one, each by the shortest chain of exchanges that ends at a free
atom (R. Jonker and A. Volgenant, Computing 38, 325 (1987), whose v is minus the dual here).

A target lists only its best few atoms, with a bound on the reduced cost of the rest. Duals only
rise, so the bound stays true, and the list is made again only when a search gets as far as it.
"""

from typing import Any, NamedTuple

import numpy as np

from slmserver.arrays import Floats, Integers
from slmserver.compiling import in_place, inner
from slmserver.interruption import checkpoint

LEAF = 16  # neighbouring atoms that a listing takes or passes over together
_FEWEST_NEW = 3  # a list with fewer new atoms reaches further the next time
_PAIRS_A_CHECKPOINT = 500_000
_PAIRS_AN_ATOM = 4000  # that one search under a cap may try; proving a cap too low takes far more
_ROOT, _TAKEN = -1, -2  # in `_Search.via`
_OPTIMAL, _INFEASIBLE = -1, -2  # from `_augment`


class Assignment(NamedTuple):
    """An assignment holds the pairs so far, with -1 for none, and duals that prove them optimal."""

    duals: Floats  # of each atom
    target_of_atom: Integers
    atom_of_target: Integers
    cost: Floats  # of each target's pair


class Candidates(NamedTuple):
    """Candidates are the atoms that each target considers, as one list a target."""

    atoms: Integers  # all the lists, end to end
    costs: Floats
    first: Integers  # each target's place in those, and lastly the first place that is unused
    last: Integers
    unlisted: Floats  # no atom off a target's list has a lower reduced cost
    reaches: Floats  # how far in reduced cost each list goes beyond what is needed


class Leaves(NamedTuple):
    """Leaves are the smallest boxes of the atoms' k-d tree, from which the lists are made.

    With duals that slope by g over a leaf, |a - t|^2 + g.a = |a + g/2 - t|^2 + g.t - g^2/4.
    """

    atoms: Floats  # 3 x atoms, with each LEAF of them close together
    targets: Floats  # 3 x targets
    slopes: Floats  # g, as 3 x leaves
    low: Floats  # the corners of the box round a + g/2
    high: Floats
    fit: Floats  # g.a + g^2/4, for each atom
    excess: Floats  # the least that a leaf's duals were above the fit, when last seen
    bounds: Floats  # room for a number a leaf


class _Search(NamedTuple):
    """A search holds Dijkstra's state. Its items are atoms, then each target's unlisted atoms."""

    keys: Floats  # each item's distance; an atom's is infinite between searches
    places: Integers  # of each item in the heap, or -1
    heap: Integers
    reached: Integers
    ties: Integers  # atoms that are as near as the last one, and so need no heap
    picks: Integers  # room for the places of one list
    via: Integers  # the target from which each atom was reached
    costs: Floats  # of that pair
    bases: Floats  # from a reduced cost to a distance, for each target
    cap: float
    tie: float


def reassign(
    pairs: Assignment, lists: Candidates, leaves: Leaves, targets: Integers, cap: float, tie: float
) -> bool:
    """Give these targets atoms afresh, in this order, so that the assignment is optimal again.

    Only costs under `cap` are allowed, and those within `tie` count as equal. If that cannot be
    done, or the cap makes a search too long, the result is false and `pairs` is spoilt.
    """
    freed = pairs.atom_of_target[targets]
    pairs.target_of_atom[freed[freed >= 0]] = pairs.atom_of_target[targets] = -1
    items = len(pairs.duals) + len(pairs.cost)
    keys, places, picks = np.full(items, np.inf), np.full(items, -1), np.empty(items, np.uint32)
    heap, reached, ties, via = (np.empty(items, np.int64) for _ in range(4))
    costs, bases, turn = np.empty(items), np.empty(items), 0
    search = _Search(keys, places, heap, reached, ties, picks, via, costs, bases, cap, tie)
    while turn >= 0:
        checkpoint()
        turn = _augment(pairs, lists, leaves, search, targets, turn)
    return turn == _OPTIMAL


@in_place
def _augment(
    pairs: Assignment, lists: Candidates, tree: Leaves, search: _Search, queue: Integers, turn: int
) -> int:
    """Serve some of the queue's targets. Returns the turn to resume from, or how it ended."""
    duals, target_of_atom, via = pairs.duals, pairs.target_of_atom, search.via
    work = 0
    while work < _PAIRS_A_CHECKPOINT:
        level, source = np.inf, -1
        if turn < len(queue):
            source, turn = queue[turn], turn + 1
        else:  # free atoms whose duals are too large change places with atoms in use
            largest = -np.inf
            for atom in range(len(duals)):
                level = min(level, duals[atom])
                largest = max(largest, duals[atom] if target_of_atom[atom] < 0 else -np.inf)
            if largest <= level + search.tie:
                return _OPTIMAL
        end, tried = _explore(pairs, lists, tree, search, source, level)
        work += tried
        if end < 0:
            return _INFEASIBLE
        for last in range(end, end + 1) if source >= 0 else range(0, len(duals)):
            if target_of_atom[last] >= 0:
                continue
            atom = last
            while source < 0 and via[atom] >= 0:
                atom = pairs.atom_of_target[via[atom]]
            if via[atom] == _TAKEN:
                continue
            atom = last
            while atom >= 0:
                target, via[atom] = via[atom], _TAKEN
                target_of_atom[atom] = target
                if target == _ROOT:
                    break
                pairs.cost[target] = search.costs[atom]
                pairs.atom_of_target[target], atom = atom, pairs.atom_of_target[target]
    return turn


@inner
def _explore(
    pairs: Assignment, lists: Candidates, tree: Leaves, search: _Search, source: int, level: float
) -> tuple[int, int]:
    """Find the shortest chains, and raise the duals until those have no length.

    They lead from the target `source` to the nearest free atom. With no source they lead to every
    free atom, and may begin at any atom, at its dual's excess over `level`. Returns a free atom,
    or -1, and the number of pairs that were tried.
    """
    duals, target_of_atom, keys, via = pairs.duals, pairs.target_of_atom, search.keys, search.via
    count, cap, tie = len(duals), search.cap, search.tie
    size: Any = np.int64(0)  # a plain 0 would compile the heap twice
    reached = front = back = tried = 0
    now, goal, end, target = -np.inf, np.inf, -1, source
    if source >= 0:
        search.bases[source] = 0.0
    else:
        now, reached = 0.0, count
        for atom in range(count):
            keys[atom], via[atom], search.reached[atom] = duals[atom] - level, _ROOT, atom
        end = _furthest_free(target_of_atom, keys)
        goal = keys[end]
        for atom in range(count):
            if target_of_atom[atom] >= 0 and keys[atom] < goal:
                size = _rise(search, atom, size)
    while True:
        if cap < np.inf and tried > _PAIRS_AN_ATOM * count + _PAIRS_A_CHECKPOINT:
            return -1, tried
        if target >= 0:
            base = search.bases[target]
            if base + lists.unlisted[target] <= now:
                tried += _relist(duals, lists, tree, target, now - base, cap)
            tried += lists.last[target] - lists.first[target] + LEAF
            picked = np.uint64(0)  # few edges are of use, and this finds them without a branch
            for k in range(np.uint64(lists.first[target]), np.uint64(lists.last[target])):
                listed, search.picks[picked] = lists.atoms[k], k
                distance = max(base + lists.costs[k] + duals[listed], now)
                picked += np.uint64(distance < min(keys[listed], goal))
            for pick in range(picked):
                k = search.picks[pick]
                atom, cost = lists.atoms[k], lists.costs[k]
                distance = base + cost + duals[atom]
                distance = now if distance <= now + tie else distance
                if distance >= min(keys[atom], goal) or cost >= cap:
                    continue
                if keys[atom] == np.inf:
                    search.reached[reached], reached = atom, reached + 1
                keys[atom], via[atom], search.costs[atom] = distance, target, cost
                if target_of_atom[atom] < 0:
                    if source >= 0:
                        end = atom
                    elif atom == end:
                        end = _furthest_free(target_of_atom, keys)
                    goal = keys[end]
                elif distance == now and search.places[atom] < 0:
                    search.ties[back], back = atom, back + 1
                else:
                    size = _rise(search, atom, size)
            keys[count + target] = base + lists.unlisted[target]
            if keys[count + target] < goal:
                size = _rise(search, count + target, size)
        if front < back and now < goal:
            item, front = search.ties[front], front + 1
        elif size and keys[search.heap[0]] < goal - tie:
            item, size = _pop(search, size), size - 1
            now = max(now, keys[item])
        else:
            break
        target = item - count if item >= count else target_of_atom[item]
        if item < count:
            search.bases[target] = now - pairs.cost[target] - duals[item]
    for k in range(size):
        search.places[search.heap[k]] = -1
    for k in range(reached):
        atom = search.reached[k]
        duals[atom] += max(goal - keys[atom], 0.0)
        keys[atom] = np.inf
    return end, tried + reached


@inner
def _furthest_free(target_of_atom: Integers, keys: Floats) -> int:
    found, furthest = -1, -np.inf
    for atom in range(len(target_of_atom)):
        if target_of_atom[atom] < 0 and keys[atom] > furthest:
            found, furthest = atom, keys[atom]
    return found


@inner
def _relist(
    duals: Floats, lists: Candidates, tree: Leaves, target: int, needed: float, cap: float
) -> int:
    """List the atoms within reach of the reduced cost `needed`, or of the target's best.

    Returns the number of leaves and atoms that were tried.
    """
    atoms, low, high, slopes, bounds = tree.atoms, tree.low, tree.high, tree.slopes, tree.bounds
    leaves, tried, reach = len(bounds), len(bounds), lists.reaches[target]
    if lists.first[-1] + len(duals) >= len(lists.atoms):  # out of room, so all start afresh
        for k in range(len(lists.last)):
            lists.last[k], lists.unlisted[k] = 0, -np.inf
        lists.first[-1] = 0
    x, y, z = tree.targets[0, target], tree.targets[1, target], tree.targets[2, target]
    for leaf in range(leaves):
        dx = max(low[0, leaf] - x, x - high[0, leaf], 0.0)
        dy = max(low[1, leaf] - y, y - high[1, leaf], 0.0)
        dz = max(low[2, leaf] - z, z - high[2, leaf], 0.0)
        slope = slopes[0, leaf] * x + slopes[1, leaf] * y + slopes[2, leaf] * z
        bounds[leaf] = dx * dx + dy * dy + dz * dz + slope + tree.excess[leaf]
    likeliest, least = 0, np.inf
    for leaf in range(leaves):
        if bounds[leaf] < least:
            likeliest, least = leaf, bounds[leaf]
    first = last = np.uint64(lists.first[-1])
    best, limit, leaf, following = np.inf, 1e300, likeliest, 0
    while leaf < leaves:
        excess = bounds[leaf] = np.inf
        tried += LEAF
        for atom in range(np.uint64(LEAF * leaf), np.uint64(min(LEAF * (leaf + 1), len(duals)))):
            dx, dy, dz = atoms[0, atom] - x, atoms[1, atom] - y, atoms[2, atom] - z
            cost = dx * dx + dy * dy + dz * dz
            reduced = cost + duals[atom]
            lists.atoms[last], lists.costs[last] = atom, cost
            last += np.uint64(reduced <= limit)
            best, excess = min(best, reduced), min(excess, duals[atom] - tree.fit[atom])
        tree.excess[leaf], limit = excess, min(limit, max(best, needed) + reach)
        while following < leaves and bounds[np.uint64(following)] > limit:
            following += 1
        leaf = following
    kept, new = first, 0
    for k in range(first, last):
        listed, cost = lists.atoms[k], lists.costs[k]
        lists.atoms[kept], lists.costs[kept], reduced = listed, cost, cost + duals[listed]
        kept += np.uint64(reduced <= limit)
        new += (needed < reduced) & (reduced <= limit) & (cost < cap)
    lists.first[target], lists.last[target], lists.first[-1] = first, kept, kept
    lists.unlisted[target] = limit
    if new < _FEWEST_NEW:
        lists.reaches[target] *= 2
        if cap < limit and cap + max(duals) < limit:
            lists.unlisted[target] = np.inf
    return tried


@inner
def _rise(search: _Search, item: int, size: int) -> int:
    """Put an item in the heap, or move it up as its key has fallen. Returns the heap's size."""
    keys, heap, places = search.keys, search.heap, search.places
    place = places[item]
    if place < 0:
        place, size = size, size + 1
    while place and keys[heap[(place - 1) >> 1]] > keys[item]:
        above = heap[(place - 1) >> 1]
        heap[place], places[above], place = above, place, (place - 1) >> 1
    heap[place], places[item] = item, place
    return size


@inner
def _pop(search: _Search, size: int) -> int:
    keys, heap, places = search.keys, search.heap, search.places
    top, item, place, child = heap[0], heap[size - 1], 0, 1
    while child < size - 1:
        child += keys[heap[child + 1]] < keys[heap[child]]
        below = heap[child]
        if keys[below] >= keys[item]:
            break
        heap[place], places[below], place, child = below, place, child, 2 * child + 1
    heap[place], places[item], places[top] = item, place, -1
    return top
