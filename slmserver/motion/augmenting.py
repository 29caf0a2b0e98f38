"""The compiled part of the assignment: shortest augmenting paths, with no matrix of costs.

Every atom has a price, and its value to a target is their squared distance plus that price. An
assignment is the best there is if each target has its atom of least value, and no spare atom is
dearer than one in use. Targets join one by one, each by the cheapest chain of exchanges that ends
at a free atom (R. Jonker and A. Volgenant, Computing 38, 325 (1987)).

A target lists only its best few atoms, with a bound on the value of the rest. Prices only rise, so
the bound stays true, and the list is made again only when a search gets as far as the bound.
"""

from typing import Any, NamedTuple

import numpy as np

from slmserver.arrays import Floats, Integers
from slmserver.compiling import in_place, inner

LEAF = 16  # neighbouring atoms that a listing takes or passes over together
_SHORT = 3  # a list with fewer new atoms reaches further the next time
_ROOT, _TAKEN = -1, -2  # in `Search.via`


class Market(NamedTuple):
    atoms: Floats  # 3 x atoms, with each LEAF of them close together
    targets: Floats  # 3 x targets
    prices: Floats
    owners: Integers  # each atom's target, or -1
    bought: Integers  # each target's atom, or -1
    paid: Floats  # the squared distance to it


class Lists(NamedTuple):
    """With prices that slope by g over a leaf, |a - t|^2 + g.a = |a + g/2 - t|^2 + g.t - g^2/4."""

    boxes: Floats  # 9 x leaves: the low and the high corner of a + g/2, and g
    planes: Floats  # g.a + g^2/4, for each atom
    floors: Floats  # the least that a leaf's prices were above its plane, when last seen
    bounds: Floats  # room for a number a leaf
    atoms: Integers  # all the lists, end to end
    costs: Floats  # their squared distances
    spans: Integers  # each target's first and last place in those, then how many are in use
    unlisted: Floats  # no atom off a target's list has a lower value
    reaches: Floats  # how far in value each list goes beyond what is needed


class Search(NamedTuple):
    """Dijkstra's search. Its items are the atoms, and after them each target's unlisted atoms."""

    keys: Floats  # each item's distance; an atom's is infinite between searches
    heap: Integers
    places: Integers  # of each item in the heap, or -1
    reached: Integers
    ties: Integers  # atoms that are as near as the last one, and so need no heap
    picks: Integers  # room for the places of one list
    via: Integers  # the target from which each atom was reached
    costs: Floats  # and their squared distance
    bases: Floats  # from an atom's value to its distance, for each target


@in_place
def augment(
    market: Market, lists: Lists, search: Search, waiting: Integers, cap: float, tie: float
) -> bool:
    """Give these targets atoms at squared distances under `cap`; false if that cannot be done."""
    prices, owners, via = market.prices, market.owners, search.via
    turn = 0
    while True:
        level, source = np.inf, -1
        if turn < len(waiting):
            source, turn = waiting[turn], turn + 1
        else:  # spare atoms that are too dear change places with the cheapest in use
            dearest = -np.inf
            for atom in range(len(prices)):
                level = min(level, prices[atom])
                dearest = max(dearest, prices[atom] if owners[atom] < 0 else -np.inf)
            if dearest <= level + tie:
                return True
        end = _explore(market, lists, search, source, level, cap, tie)
        if end < 0:
            return False
        for last in range(end, end + 1) if source >= 0 else range(0, len(prices)):
            if owners[last] >= 0:
                continue
            atom = last
            while source < 0 and via[atom] >= 0:
                atom = market.bought[via[atom]]
            if via[atom] == _TAKEN:
                continue
            atom = last
            while atom >= 0:
                target, via[atom] = via[atom], _TAKEN
                owners[atom] = target
                if target == _ROOT:
                    break
                market.paid[target] = search.costs[atom]
                market.bought[target], atom = atom, market.bought[target]


@inner
def _explore(
    market: Market, lists: Lists, search: Search, source: int, level: float, cap: float, tie: float
) -> int:
    """Find the shortest chains, and raise prices so that they cost nothing. Returns a free atom.

    They lead from the target `source` to the nearest free atom. With no source they lead to every
    free atom, and may begin at any atom, at its price over `level`.
    """
    prices, owners, keys, via = market.prices, market.owners, search.keys, search.via
    count = len(prices)
    size: Any = np.int64(0)  # a plain 0 would compile the heap twice
    reached = front = back = 0
    now, goal, end, target = -np.inf, np.inf, -1, source
    if source >= 0:
        search.bases[source] = 0.0
    else:
        now, reached = 0.0, count
        for atom in range(count):
            keys[atom], via[atom], search.reached[atom] = prices[atom] - level, _ROOT, atom
        end = _furthest_free(owners, keys)
        goal = keys[end]
        for atom in range(count):
            if owners[atom] >= 0 and keys[atom] < goal:
                size = _rise(search, atom, size)
    while True:
        if target >= 0:
            base = search.bases[target]
            if base + lists.unlisted[target] <= now:
                _relist(market, lists, target, now - base, cap)
            picked = np.uint64(0)  # few edges are of use, and this finds them without a branch
            for k in range(np.uint64(lists.spans[target, 0]), np.uint64(lists.spans[target, 1])):
                listed, search.picks[picked] = lists.atoms[k], k
                distance = max(base + lists.costs[k] + prices[listed], now)
                picked += np.uint64(distance < min(keys[listed], goal))
            for pick in range(picked):
                k = search.picks[pick]
                atom, cost = lists.atoms[k], lists.costs[k]
                distance = base + cost + prices[atom]
                distance = now if distance <= now + tie else distance
                if distance >= min(keys[atom], goal) or cost >= cap:
                    continue
                if keys[atom] == np.inf:
                    search.reached[reached], reached = atom, reached + 1
                keys[atom], via[atom], search.costs[atom] = distance, target, cost
                if owners[atom] < 0:
                    if source >= 0:
                        end = atom
                    elif atom == end:
                        end = _furthest_free(owners, keys)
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
        target = item - count if item >= count else owners[item]
        if item < count:
            search.bases[target] = now - market.paid[target] - prices[item]
    for k in range(size):
        search.places[search.heap[k]] = -1
    for k in range(reached):
        atom = search.reached[k]
        prices[atom] += max(goal - keys[atom], 0.0)
        keys[atom] = np.inf
    return end


@inner
def _furthest_free(owners: Integers, keys: Floats) -> int:
    found, furthest = -1, -np.inf
    for atom in range(len(owners)):
        if owners[atom] < 0 and keys[atom] > furthest:
            found, furthest = atom, keys[atom]
    return found


@inner
def _relist(market: Market, lists: Lists, target: int, needed: float, cap: float) -> None:
    """List the atoms within the target's reach of the value `needed`, or of its best."""
    atoms, prices, boxes, bounds = market.atoms, market.prices, lists.boxes, lists.bounds
    spans, leaves, reach = lists.spans, len(bounds), lists.reaches[target]
    if spans[-1, 1] + len(prices) >= len(lists.atoms):  # out of room, so all start afresh
        for k in range(len(spans) - 1):
            spans[k, 1], lists.unlisted[k] = 0, -np.inf
        spans[-1, 1] = 0
    x, y, z = market.targets[0, target], market.targets[1, target], market.targets[2, target]
    for leaf in range(leaves):
        dx = max(boxes[0, leaf] - x, x - boxes[3, leaf], 0.0)
        dy = max(boxes[1, leaf] - y, y - boxes[4, leaf], 0.0)
        dz = max(boxes[2, leaf] - z, z - boxes[5, leaf], 0.0)
        slope = boxes[6, leaf] * x + boxes[7, leaf] * y + boxes[8, leaf] * z
        bounds[leaf] = dx * dx + dy * dy + dz * dz + slope + lists.floors[leaf]
    likeliest, least = 0, np.inf
    for leaf in range(leaves):
        if bounds[leaf] < least:
            likeliest, least = leaf, bounds[leaf]
    first = last = np.uint64(spans[-1, 1])
    best, limit, leaf, following = np.inf, 1e300, likeliest, 0
    while leaf < leaves:
        floor = bounds[leaf] = np.inf
        for atom in range(np.uint64(LEAF * leaf), np.uint64(min(LEAF * (leaf + 1), len(prices)))):
            dx, dy, dz = atoms[0, atom] - x, atoms[1, atom] - y, atoms[2, atom] - z
            cost = dx * dx + dy * dy + dz * dz
            value = cost + prices[atom]
            lists.atoms[last], lists.costs[last] = atom, cost
            last += np.uint64(value <= limit)
            best, floor = min(best, value), min(floor, prices[atom] - lists.planes[atom])
        lists.floors[leaf], limit = floor, min(limit, max(best, needed) + reach)
        while following < leaves and bounds[np.uint64(following)] > limit:
            following += 1
        leaf = following
    kept, new = first, 0
    for k in range(first, last):
        listed, cost = lists.atoms[k], lists.costs[k]
        lists.atoms[kept], lists.costs[kept], value = listed, cost, cost + prices[listed]
        kept += np.uint64(value <= limit)
        new += (needed < value) & (value <= limit) & (cost < cap)
    spans[target, 0], spans[target, 1], spans[-1, 1] = first, kept, kept
    lists.unlisted[target] = limit
    if new < _SHORT:
        lists.reaches[target] *= 2
        if cap < np.inf and cap + _dearest(prices) < limit:
            lists.unlisted[target] = np.inf


@inner
def _dearest(prices: Floats) -> float:
    found = 0.0
    for price in prices:
        found = max(found, price)
    return found


@inner
def _rise(search: Search, item: int, size: int) -> int:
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
def _pop(search: Search, size: int) -> int:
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
