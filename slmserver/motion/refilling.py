"""A later round: fill the holes, and leave as many as can be of the placed atoms where they are."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from slmserver.arrays import Bools, Floats, Integers
from slmserver.compiling import in_place
from slmserver.motion.approach import meeting_pairs
from slmserver.motion.assignment import leaves_of, unassigned
from slmserver.motion.augmenting import Assignment, Candidates, Leaves, reassign
from slmserver.motion.paths import Clearance
from slmserver.motion.sight import Sight
from slmserver.motion.sorting import Sites, sort_atoms
from slmserver.solver.matching import rows_at

_FAR, _NEAR = 1024, 32  # the nearest atoms that may come to a hole, and to any other target
_TRIES = 48
_SWEEPS = 4  # over the moves, for the first duals


def refills(
    atoms: Sites, targets: Sites, clearance: Clearance, keep_spare: bool, detour: bool
) -> Iterator[Integers]:
    """Yield choices of an atom for each target, best first. There must be enough of every kind."""
    chosen, count = rows_at(targets.positions_um, atoms.positions_um), len(targets)
    held = (chosen >= 0) & _alike(atoms, chosen, targets, np.arange(count))
    if not held.any():
        return
    (placed,), (holes,), homes = held.nonzero(), (~held).nonzero(), np.full(len(atoms), -1)
    homes[chosen[placed]], placed_at = placed, np.where(held, chosen, -1)
    if len(holes) and detour:
        (spare,) = (homes < 0).nonzero()
        chosen[holes] = spare[sort_atoms(atoms[spare], targets[holes])[1]]
    if detour or not len(holes):
        yield chosen
    if not len(holes):
        return

    # In straight lines, a hole that no spare atom can see is filled by a placed one that can.
    starts, ends, parked = (
        np.divide(at_um, clearance.apart_um, order="C")
        for at_um in (atoms.positions_um, targets.positions_um, clearance.parking_um)
    )
    rows, columns = _open_moves(starts, ends, homes, holes)
    if any(map(np.count_nonzero, (atoms.species, atoms.planes, targets.species, targets.planes))):
        alike = _alike(atoms, columns, targets, rows)
        rows, columns = rows[alike], columns[alike]
    places = rows.searchsorted(np.arange(count + 1, dtype=rows.dtype))
    pairs, never = unassigned(np.zeros(len(starts)), count), np.full(count, np.inf)
    moves = Candidates(columns, np.empty(len(rows)), places, places[1:], never, never)
    _price(moves, pairs, starts * clearance.apart_um, ends * clearance.apart_um, homes)
    _lean_to_spare_atoms(pairs, moves)
    remedies = [holes]
    for _ in range(_TRIES):
        if not (options := [new for barred in remedies if (new := _without(pairs, moves, barred))]):
            return
        pairs, moves = min(options, key=lambda option: option[0].cost.sum())
        chosen = pairs.atom_of_target
        still = np.concatenate([starts[pairs.target_of_atom < 0], parked]) if keep_spare else parked
        # Every move was chosen to pass the placed atoms, so those are left out until the last.
        for some in ((chosen != placed_at).nonzero()[0], np.arange(count)):
            if clashes := _clashes(starts.take(chosen[some], axis=0), ends, some, still):
                break
        if not clashes:
            yield chosen
            return
        remedies = [np.array(list(clashes))]
        if len(clashes) == 1 and (shorter := max(clashes.values())) >= 0:
            remedies.append(np.array([shorter]))


@in_place
def _price(
    moves: Candidates, pairs: Assignment, atoms_um: Floats, targets_um: Floats, homes: Integers
) -> None:
    """Work out the costs, in whole numbers so that ties are exact, and pair the placed atoms.

    To take an atom from its place costs more than all the squared distances together.
    """
    costs, most = moves.costs, 1e-9
    for target, (x, y, z) in enumerate(targets_um):
        for k in range(moves.first[target], moves.last[target]):
            at = atoms_um[moves.atoms[k]]
            costs[k] = (at[0] - x) ** 2 + (at[1] - y) ** 2 + (at[2] - z) ** 2
            most = max(most, costs[k])
    for target in range(len(targets_um)):
        for k in range(moves.first[target], moves.last[target]):
            atom, costs[k] = moves.atoms[k], 1 + np.rint(1e5 * costs[k] / most)
            if homes[atom] == target:
                pairs.atom_of_target[target], pairs.target_of_atom[atom] = atom, target
                pairs.cost[target] = costs[k]
            elif homes[atom] >= 0:
                costs[k] += 1e5 * len(targets_um)


@in_place
def _lean_to_spare_atoms(pairs: Assignment, moves: Candidates) -> None:
    """Raise each placed atom's dual towards the cost of replacing it, which guides the searches."""
    for _ in range(_SWEEPS):
        for target, own in enumerate(pairs.atom_of_target):
            least = np.inf
            for k in range(np.uint64(moves.first[target]), np.uint64(moves.last[target])):
                if moves.atoms[k] != own:
                    least = min(least, moves.costs[k] + pairs.duals[moves.atoms[k]])
            if own >= 0 and least < np.inf:
                pairs.duals[own] = least - pairs.cost[target]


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
    if not len(pairs := meeting_pairs(starts, ends, most)):
        return {}
    lengths = np.linalg.norm(ends[pairs] - starts[pairs], axis=2)
    pairs = np.where(lengths[:, :1] <= lengths[:, 1:], pairs, pairs[:, ::-1])
    clashes: dict[int, int] = {}
    for shorter, longer in names[pairs[lengths.max(axis=1).argsort()[::-1]]].tolist():
        clashes.setdefault(longer, shorter)
    return clashes


def _alike(atoms: Sites, columns: Integers, targets: Sites, rows: Integers) -> Bools:
    same_species = atoms.species[columns] == targets.species[rows]
    return same_species & (atoms.planes[columns] == targets.planes[rows])


def _open_moves(
    starts: Floats, ends: Floats, homes: Integers, holes: Integers
) -> tuple[Integers, Integers]:
    """Return targets, in order, and atoms that can go straight to them past all the placed ones.

    `homes` has the target in which each atom is placed, or -1.
    """
    (spare,), sight = (homes < 0).nonzero(), Sight(starts, homes >= 0)
    hole, to_hole = sight.pairs(ends[holes], _FAR)
    target, to_target = sight.pairs(ends, _NEAR)
    from_spare, replaced = sight.pairs(starts[spare], _FAR // 4)
    rows = np.concatenate([holes[hole], target, homes[replaced]])
    columns = np.concatenate([to_hole, to_target, spare[from_spare]])
    pairs = np.sort((rows << 16 | columns)[rows >= 0].astype(np.uint32))  # MAX_TRAPS is under 2**16
    pairs = pairs[np.append(True, pairs[1:] != pairs[:-1])]
    return pairs >> 16, pairs & 0xFFFF
