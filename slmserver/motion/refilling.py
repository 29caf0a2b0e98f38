"""A later round: fill the holes, and leave as many as can be of the placed atoms where they are."""

from collections.abc import Iterator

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
_FOR_A_HOLE, _FOR_THE_REST = 1024, 48  # the nearest atoms that may come to a target
_TRIES = 100


def refills(
    atoms: Sites, targets: Sites, clearance: Clearance, keep_spare: bool, detour: bool
) -> Iterator[Integers]:
    """Choices of an atom for each target, best first. There must be enough of every kind."""
    starts, ends = (sites.positions_um / clearance.apart_um for sites in (atoms, targets))
    distances, chosen = (np.asarray(found) for found in KDTree(starts).query(ends))
    held = (distances < _PLACED) & _alike(atoms, chosen, targets, np.arange(len(targets)))
    held[np.setdiff1d(np.flatnonzero(held), _firsts(chosen, held))] = False
    if not held.any():
        return
    placed = np.zeros(len(atoms), bool)
    placed[chosen[held]] = True
    holes, spare = np.flatnonzero(~held), np.flatnonzero(~placed)
    if len(holes):
        chosen[holes] = spare[sort_atoms(atoms[spare], targets[holes])[1]]
    if detour or not len(holes):
        yield chosen
    if not len(holes):
        return

    # In straight lines, a hole that no spare atom can see is filled by a placed one that can.
    rows, columns = _open_moves(starts, ends, held, placed | keep_spare)
    alike = _alike(atoms, columns, targets, rows)
    rows, columns = rows[alike], columns[alike]
    costs = ((atoms.positions_um[columns] - targets.positions_um[rows]) ** 2).sum(axis=1)
    costs = 1 + np.rint(1e5 * costs / costs.max(initial=1e-9))  # whole, so that ties are exact
    costs += 1e5 * len(targets) * (placed[columns] & ~(held[rows] & (chosen[rows] == columns)))
    parked = clearance.parking_um / clearance.apart_um
    for _ in range(_TRIES):
        try:
            graph = csr_array((costs, (rows, columns)), (len(targets), len(atoms)))
            chosen = min_weight_full_bipartite_matching(graph)[1]
        except ValueError:  # some hole cannot be reached
            return
        still = np.vstack([np.delete(starts, chosen, axis=0)[: keep_spare * len(atoms)], parked])
        first, last = np.vstack([starts[chosen], still]), np.vstack([ends, still])
        clash = closest_approach(first, last, True, 1)
        if clash.distance >= 1:
            yield chosen
            return
        longer = max(clash.first, clash.second, key=lambda k: np.linalg.norm(last[k] - first[k]))
        allowed = (rows != longer) | (columns != chosen[longer])
        rows, columns, costs = rows[allowed], columns[allowed], costs[allowed]


def _firsts(chosen: Integers, held: Bools) -> Integers:
    """An atom between two targets that overlap is in place for only one."""
    return np.flatnonzero(held)[np.unique(chosen[held], return_index=True)[1]]


def _alike(atoms: Sites, columns: Integers, targets: Sites, rows: Integers) -> Bools:
    same_species = atoms.species[columns] == targets.species[rows]
    return same_species & (atoms.layers[columns] == targets.layers[rows])


def _open_moves(
    starts: Floats, ends: Floats, held: Bools, staying: Bools
) -> tuple[Integers, Integers]:
    """Targets, and atoms that can go straight to them past all that may stay."""
    tree, rows, columns = KDTree(starts), [], []
    for some, count in ((~held, _FOR_A_HOLE), (held, _FOR_THE_REST)):
        if some.any():
            near = np.asarray(tree.query(ends[some], np.arange(min(count, len(starts))) + 1)[1])
            _strike_blocked(starts, ends[some], staying, near, clear := np.ones(near.shape, bool))
            rows.append(np.flatnonzero(some)[np.nonzero(clear)[0]])
            columns.append(near[clear])
    return np.concatenate(rows), np.concatenate(columns)


@in_place
def _strike_blocked(
    starts: Floats, ends: Floats, staying: Bools, near: Integers, clear: Bools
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
                if staying[other] and offset >= 1 and along > 0 and offset - along**2 / length < 1:
                    clear[end, k] = False
                    break
