"""A later round: fill the holes, and leave as many as can be of the placed atoms where they are."""

from collections.abc import Iterator
from operator import itemgetter

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial import KDTree

from slmserver.arrays import Bools, Floats, Integers
from slmserver.compiling import in_place
from slmserver.motion.approach import closest_approach
from slmserver.motion.paths import Clearance
from slmserver.motion.sorting import Sites, sort_atoms

_PLACED = 0.3  # of the distance that traps keep; an atom this near to its target is in place
_FAR, _NEAR = 1024, 32  # the nearest atoms that may come to a hole, and to any other target
_TRIES = 24


def refills(
    atoms: Sites, targets: Sites, clearance: Clearance, keep_spare: bool, detour: bool
) -> Iterator[Integers]:
    """Choices of an atom for each target, best first. There must be enough of every kind."""
    starts, ends = (
        np.divide(s.positions_um, clearance.apart_um, order="C") for s in (atoms, targets)
    )
    distances, chosen = (np.asarray(found) for found in KDTree(starts).query(ends))
    held = (distances < _PLACED) & _alike(atoms, chosen, targets, np.arange(len(targets)))
    if not held.any():
        return
    homes = np.full(len(atoms), -1)
    homes[chosen[held]] = np.flatnonzero(held)
    holes, spare = np.flatnonzero(homes[chosen] != np.arange(len(ends))), np.flatnonzero(homes < 0)
    if len(holes):
        chosen[holes] = spare[sort_atoms(atoms[spare], targets[holes])[1]]
    if detour or not len(holes):
        yield chosen
    if not len(holes):
        return

    # In straight lines, a hole that no spare atom can see is filled by a placed one that can.
    rows, columns = _open_moves(starts, ends, homes)
    alike = _alike(atoms, columns, targets, rows)
    rows, columns = rows[alike], columns[alike]
    costs = ((atoms.positions_um[columns] - targets.positions_um[rows]) ** 2).sum(axis=1)
    costs = 1 + np.rint(1e5 * costs / costs.max(initial=1e-9))  # whole, so that ties are exact
    costs += 1e5 * len(targets) * ((homes[columns] >= 0) & (homes[columns] != rows))
    parked = clearance.parking_um / clearance.apart_um
    turns = np.argsort(np.argsort(~held, kind="stable"))  # holes last, so that only they search

    def best_without(allowed: Bools, barred: list[int]) -> tuple[float, Integers, Bools]:
        """The cheapest choice once these targets may not have the atoms that they have now."""
        allowed = allowed & ~(np.isin(rows, barred) & (columns == chosen[rows]))
        edges = costs[allowed], (turns[rows[allowed]], columns[allowed])
        try:
            _, found = min_weight_full_bipartite_matching(
                csr_array(edges, (len(ends), len(starts)))
            )
        except ValueError:  # some hole cannot be reached
            return np.inf, chosen, allowed
        return float(costs[found[turns[rows]] == columns].sum()), found[turns], allowed

    allowed = np.ones(len(costs), bool)
    remedies: list[list[int]] = [[]]
    for _ in range(_TRIES):
        tried = (best_without(allowed, barred) for barred in remedies)
        cost, chosen, allowed = min(tried, key=itemgetter(0))
        if cost == np.inf:
            return
        still = np.vstack([np.delete(starts, chosen, axis=0)[: keep_spare * len(atoms)], parked])
        pairs = _clashes(np.vstack([starts[chosen], still]), np.vstack([ends, still]))
        if not pairs:
            yield chosen
            return
        remedies = [[longer for longer, _ in pairs]]
        if len(pairs) == 1 and pairs[0][1] < len(ends):
            remedies.append([pairs[0][1]])


def _clashes(starts: Floats, ends: Floats) -> list[tuple[int, int]]:
    """Pairs that meet, the longer move first, until none is left without those."""
    lengths, left, pairs = np.linalg.norm(ends - starts, axis=1), np.arange(len(starts)), []
    while (clash := closest_approach(starts[left], ends[left], True, within=1)).distance < 1:
        shorter, longer = sorted(left[[clash.first, clash.second]], key=lambda k: lengths[k])
        pairs.append((int(longer), int(shorter)))
        left = left[left != longer]
    return pairs


def _alike(atoms: Sites, columns: Integers, targets: Sites, rows: Integers) -> Bools:
    same_species = atoms.species[columns] == targets.species[rows]
    return same_species & (atoms.layers[columns] == targets.layers[rows])


def _open_moves(starts: Floats, ends: Floats, homes: Integers) -> tuple[Integers, Integers]:
    """Targets, and atoms that can go straight to them past all the placed ones.

    `homes` has the target in which each atom is placed, or -1.
    """
    tree, placed = KDTree(starts), homes >= 0

    def in_sight(points: Floats, count: int) -> tuple[Integers, Integers]:
        near = np.asarray(tree.query(points, np.arange(min(count, len(starts))) + 1)[1])
        _strike_blocked(starts, points, placed, near, clear := np.ones(near.shape, bool))
        return np.nonzero(clear)[0], near[clear]

    holes, spare = np.delete(np.arange(len(ends)), homes[placed]), np.flatnonzero(~placed)
    hole, to_hole = in_sight(ends[holes], _FAR)
    target, to_target = in_sight(ends, _NEAR)
    from_spare, replaced = in_sight(starts[spare], _FAR // 4)
    rows = np.concatenate([holes[hole], target, homes[replaced]])
    columns = np.concatenate([to_hole, to_target, spare[from_spare]])
    pairs = np.unique((rows * len(starts) + columns)[rows >= 0])
    return np.divmod(pairs, len(starts))


@in_place
def _strike_blocked(
    starts: Floats, ends: Floats, placed: Bools, near: Integers, clear: Bools
) -> None:
    """`near` has atoms for each end, nearest first. One that sits on the end will have left it."""
    for end in range(len(ends)):
        for k in range(near.shape[1]):
            for other in near[end, :k]:
                length = offset = along = 0.0
                for axis in range(3):
                    way = starts[near[end, k], axis] - ends[end, axis]
                    aside = starts[other, axis] - ends[end, axis]
                    length, offset, along = length + way**2, offset + aside**2, along + way * aside
                if placed[other] and offset >= 1 and along > 0 and offset - along**2 / length < 1:
                    clear[end, k] = False
                    break
