"""A later round: fill the holes, and leave as many as can be of the placed atoms where they are."""

from collections.abc import Iterator
from copy import deepcopy

import numpy as np
from scipy.spatial import KDTree

from slmserver.arrays import Bools, Floats, Integers
from slmserver.compiling import in_place
from slmserver.interruption import checkpoint
from slmserver.motion.approach import meeting_pairs
from slmserver.motion.assignment import leaves_of, unassigned
from slmserver.motion.augmenting import Assignment, Candidates, reassign
from slmserver.motion.paths import Clearance
from slmserver.motion.sorting import Sites, sort_atoms

_PLACED = 0.3  # of the distance that traps keep; an atom this near to its target is in place
_FAR, _NEAR = 1024, 32  # the nearest atoms that may come to a hole, and to any other target
_TRIES = 24
_NEIGHBOURS_A_CHECKPOINT = 8192


def refills(
    atoms: Sites, targets: Sites, clearance: Clearance, keep_spare: bool, detour: bool
) -> Iterator[Integers]:
    """Yield choices of an atom for each target, best first. There must be enough of every kind."""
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
    places, never = rows.searchsorted(np.arange(len(ends) + 1)), np.full(len(ends), np.inf)
    moves = Candidates(columns.astype(np.uint32), costs, places, places[1:], never, never)
    parked = clearance.parking_um / clearance.apart_um
    pairs = unassigned(np.zeros(len(starts)), len(ends))
    remedies = [np.argsort(~held, kind="stable")]  # holes last, so that only they search
    for _ in range(_TRIES):
        if not (options := [new for barred in remedies if (new := _without(pairs, moves, barred))]):
            return
        pairs, moves = min(options, key=lambda option: option[0].cost.sum())
        chosen = pairs.atom_of_target
        still = np.vstack([np.delete(starts, chosen, axis=0)[: keep_spare * len(atoms)], parked])
        clashes = _clashes(np.vstack([starts[chosen], still]), np.vstack([ends, still]))
        if not clashes:
            yield chosen
            return
        remedies = [np.array(list(clashes))]
        if len(clashes) == 1 and (shorter := max(clashes.values())) < len(ends):
            remedies.append(np.array([shorter]))


def _without(
    pairs: Assignment, moves: Candidates, barred: Integers
) -> tuple[Assignment, Candidates] | None:
    """Return the best assignment, if any, once these targets may not keep their present atoms."""
    pairs, moves = deepcopy(pairs), moves._replace(costs=moves.costs.copy())
    for target in barred[pairs.atom_of_target[barred] >= 0]:
        listed = slice(moves.first[target], moves.last[target])
        moves.costs[listed][moves.atoms[listed] == pairs.atom_of_target[target]] = np.inf
    no_leaves = leaves_of(np.empty((3, 0)), np.empty((3, 0)), np.empty(0))  # the lists are whole
    return (pairs, moves) if reassign(pairs, moves, no_leaves, barred, np.inf, 0.5) else None


def _clashes(starts: Floats, ends: Floats) -> dict[int, int]:
    """Return moves without which no paths meet, each with a shorter one that it meets."""
    lengths, pairs = np.linalg.norm(ends - starts, axis=1), meeting_pairs(starts, ends, len(ends))
    pairs = np.take_along_axis(pairs, lengths[pairs].argsort(axis=1), axis=1)
    clashes: dict[int, int] = {}
    for shorter, longer in pairs[lengths[pairs].max(axis=1).argsort()[::-1]].tolist():
        clashes.setdefault(longer, shorter)
    return clashes


def _alike(atoms: Sites, columns: Integers, targets: Sites, rows: Integers) -> Bools:
    same_species = atoms.species[columns] == targets.species[rows]
    return same_species & (atoms.planes[columns] == targets.planes[rows])


def _open_moves(starts: Floats, ends: Floats, homes: Integers) -> tuple[Integers, Integers]:
    """Return targets, in order, and atoms that can go straight to them past all the placed ones.

    `homes` has the target in which each atom is placed, or -1.
    """
    tree, placed = KDTree(starts), homes >= 0

    def in_sight(points: Floats, count: int) -> tuple[Integers, Integers]:
        ranks, step = np.arange(min(count, len(starts))) + 1, _NEIGHBOURS_A_CHECKPOINT // count
        near = np.empty((len(points), len(ranks)), np.int64)
        for first in range(0, len(points), step):
            checkpoint()
            some = slice(first, first + step)
            near[some] = tree.query(points[some], ranks)[1]
            _strike_blocked(starts, points[some], placed, near[some])
        return np.nonzero(near >= 0)[0], near[near >= 0]

    holes, spare = np.delete(np.arange(len(ends)), homes[placed]), np.flatnonzero(~placed)
    hole, to_hole = in_sight(ends[holes], _FAR)
    target, to_target = in_sight(ends, _NEAR)
    from_spare, replaced = in_sight(starts[spare], _FAR // 4)
    rows = np.concatenate([holes[hole], target, homes[replaced]])
    columns = np.concatenate([to_hole, to_target, spare[from_spare]])
    pairs = np.unique((rows * len(starts) + columns)[rows >= 0])
    return np.divmod(pairs, len(starts))


@in_place
def _strike_blocked(starts: Floats, ends: Floats, placed: Bools, near: Integers) -> None:
    """Put -1 in `near`, which has each end's nearest atoms first, for those behind a placed one.

    An atom that sits on the end blocks nothing, since it will have left.
    """
    for end in range(len(ends)):
        for k in range(near.shape[1] - 1, 0, -1):
            for other in near[end, :k]:
                length = offset = along = 0.0
                for axis in range(3):
                    way = starts[near[end, k], axis] - ends[end, axis]
                    aside = starts[other, axis] - ends[end, axis]
                    length, offset, along = length + way**2, offset + aside**2, along + way * aside
                if placed[other] and offset >= 1 and along > 0 and offset - along**2 / length < 1:
                    near[end, k] = -1
                    break
