"""A later round: fill the holes, and leave as many as can be of the placed atoms where they are."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy.spatial import KDTree

from slmserver.arrays import Bools, Floats, Integers
from slmserver.motion.approach import meeting_pairs
from slmserver.motion.assignment import leaves_of, unassigned
from slmserver.motion.augmenting import Assignment, Candidates, Leaves, reassign
from slmserver.motion.paths import Clearance
from slmserver.motion.sight import Sight
from slmserver.motion.sorting import Sites, sort_atoms

_PLACED = 0.3  # of the distance that traps keep; an atom this near to its target is in place
_FAR, _NEAR = 1024, 32  # the nearest atoms that may come to a hole, and to any other target
_TRIES = 48


def refills(
    atoms: Sites, targets: Sites, clearance: Clearance, keep_spare: bool, detour: bool
) -> Iterator[Integers]:
    """Yield choices of an atom for each target, best first. There must be enough of every kind."""
    starts, ends = (
        np.divide(s.positions_um, clearance.apart_um, order="C") for s in (atoms, targets)
    )
    tree = KDTree(starts, balanced_tree=False, compact_nodes=False)  # which is built sooner
    distances, chosen = (np.asarray(found) for found in tree.query(ends))
    held = (distances < _PLACED) & _alike(atoms, chosen, targets, np.arange(len(targets)))
    if not held.any():
        return
    homes = np.full(len(atoms), -1)
    homes[chosen[held]] = np.flatnonzero(held)
    holes, spare = np.flatnonzero(homes[chosen] != np.arange(len(ends))), np.flatnonzero(homes < 0)
    if len(holes) and detour:
        chosen[holes] = spare[sort_atoms(atoms[spare], targets[holes])[1]]
    if detour or not len(holes):
        yield chosen
    if not len(holes):
        return

    # In straight lines, a hole that no spare atom can see is filled by a placed one that can.
    rows, columns = _open_moves(starts, ends, homes)
    alike = _alike(atoms, columns, targets, rows)
    rows, columns = rows[alike], columns[alike]
    ways_um = atoms.positions_um.take(columns, axis=0) - targets.positions_um.take(rows, axis=0)
    costs = np.einsum("nk,nk->n", ways_um, ways_um)
    costs = 1 + np.rint(1e5 * costs / costs.max(initial=1e-9))  # whole, so that ties are exact
    costs += 1e5 * len(targets) * ((homes[columns] >= 0) & (homes[columns] != rows))
    places, never = rows.searchsorted(np.arange(len(ends) + 1)), np.full(len(ends), np.inf)
    moves = Candidates(columns.astype(np.uint32), costs, places, places[1:], never, never)
    parked = clearance.parking_um / clearance.apart_um
    placed_at = np.where(held, chosen, -1)
    pairs = unassigned(np.zeros(len(starts)), len(ends))
    remedies = [np.argsort(~held, kind="stable")]  # holes last, so that only they search
    for _ in range(_TRIES):
        if not (options := [new for barred in remedies if (new := _without(pairs, moves, barred))]):
            return
        pairs, moves = min(options, key=lambda option: option[0].cost.sum())
        chosen = pairs.atom_of_target
        still = np.concatenate([starts[pairs.target_of_atom < 0], parked]) if keep_spare else parked
        # Every move was chosen to pass the placed atoms, so those are left out until the last.
        for some in (np.flatnonzero(chosen != placed_at), np.arange(len(ends))):
            if clashes := _clashes(starts.take(chosen[some], axis=0), ends, some, still):
                break
        if not clashes:
            yield chosen
            return
        remedies = [np.array(list(clashes))]
        if len(clashes) == 1 and (shorter := max(clashes.values())) >= 0:
            remedies.append(np.array([shorter]))


def _without(
    pairs: Assignment, moves: Candidates, barred: Integers
) -> tuple[Assignment, Candidates] | None:
    """Return the best assignment, if any, once these targets may not keep their present atoms."""
    pairs = Assignment._make(part.copy() for part in pairs)
    moves = moves._replace(costs=moves.costs.copy())
    for target in barred[pairs.atom_of_target[barred] >= 0]:
        listed = slice(moves.first[target], moves.last[target])
        moves.costs[listed][moves.atoms[listed] == pairs.atom_of_target[target]] = np.inf
    return (pairs, moves) if reassign(pairs, moves, _no_leaves(), barred, np.inf, 0.5) else None


@cache
def _no_leaves() -> Leaves:
    """Return a tree with no atoms, which will do since the lists of moves are whole."""
    return leaves_of(np.empty((3, 0)), np.empty((3, 0)), np.empty(0))


def _clashes(starts: Floats, ends: Floats, targets: Integers, still: Floats) -> dict[int, int]:
    """Return moves without which no paths meet, each with a shorter one that it meets.

    The moves lead from `starts` to these `targets`, which name them. A `still` trap is named -1.
    """
    most, names = len(ends), np.append(targets, np.full(len(still), -1))
    starts, ends = (np.concatenate([at, still]) for at in (starts, ends.take(targets, axis=0)))
    pairs = meeting_pairs(starts, ends, most)
    lengths = np.linalg.norm(ends[pairs] - starts[pairs], axis=2)
    pairs = np.where(lengths[:, :1] <= lengths[:, 1:], pairs, pairs[:, ::-1])
    clashes: dict[int, int] = {}
    for shorter, longer in names[pairs[lengths.max(axis=1).argsort()[::-1]]].tolist():
        clashes.setdefault(longer, shorter)
    return clashes


def _alike(atoms: Sites, columns: Integers, targets: Sites, rows: Integers) -> Bools:
    same_species = atoms.species[columns] == targets.species[rows]
    return same_species & (atoms.planes[columns] == targets.planes[rows])


def _open_moves(starts: Floats, ends: Floats, homes: Integers) -> tuple[Integers, Integers]:
    """Return targets, in order, and atoms that can go straight to them past all the placed ones.

    `homes` has the target in which each atom is placed, or -1.
    """
    placed = homes >= 0
    holes, spare = np.delete(np.arange(len(ends)), homes[placed]), np.flatnonzero(~placed)
    sight = Sight(starts, placed)
    hole, to_hole = sight.pairs(ends[holes], _FAR)
    target, to_target = sight.pairs(ends, _NEAR)
    from_spare, replaced = sight.pairs(starts[spare], _FAR // 4)
    rows = np.concatenate([holes[hole], target, homes[replaced]])
    columns = np.concatenate([to_hole, to_target, spare[from_spare]])
    pairs = np.sort((rows * len(starts) + columns)[rows >= 0])
    return np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], len(starts))
