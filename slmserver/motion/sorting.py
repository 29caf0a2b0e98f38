"""Which atom fills which target."""

from dataclasses import dataclass

import numpy as np

from slmserver.arrays import Floats, Integers
from slmserver.interruption import checkpoint
from slmserver.motion.approach import meeting_pairs
from slmserver.motion.assignment import assign, ever_shorter
from slmserver.motion.paths import PlanError


@dataclass(frozen=True)
class Sites:
    """Sites are atoms or targets. An atom fills only a target of its own species and plane."""

    positions_um: Floats
    species: Integers
    planes: Integers

    def __len__(self) -> int:
        return len(self.positions_um)

    def __getitem__(self, rows: Integers) -> "Sites":
        return Sites(self.positions_um.take(rows, axis=0), self.species[rows], self.planes[rows])

    def __add__(self, other: "Sites") -> "Sites":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Sites(*map(np.concatenate, pairs))


def in_planes(
    places_um: list[Floats], species: list[Integers | None], gap_um: float | None = None
) -> list[Sites]:
    """Return sites whose planes are numbered alike. A gap in z over `gap_um` begins a new one."""
    planes = [np.zeros(len(at_um), int) for at_um in places_um]
    if gap_um is not None:
        levels_um = np.unique(np.concatenate([at_um[:, 2] for at_um in places_um]))
        bottoms_um = levels_um[1:][np.diff(levels_um) > gap_um]
        planes = [bottoms_um.searchsorted(at_um[:, 2], "right") for at_um in places_um]
    return [
        Sites(at_um, np.zeros(len(at_um), int) if kinds is None else kinds, numbers)
        for at_um, kinds, numbers in zip(places_um, species, planes, strict=True)
    ]


def sort_atoms(
    atoms: Sites, targets: Sites, partial: bool = False, apart_um: Floats | None = None
) -> tuple[Integers, Integers]:
    """Return the targets that get filled, in order, and the atom of each.

    With `partial`, too few atoms fill the targets nearest to the targets' centre. With `apart_um`,
    a distance in x, y and z, the longest move is cut for as long as the paths stay that far apart.
    """
    groups = atoms.species, atoms.planes, targets.species, targets.planes
    if len(atoms) >= len(targets) and not any(map(np.count_nonzero, groups)):
        return np.arange(len(targets)), _choose(atoms.positions_um, targets.positions_um, apart_um)
    chosen = np.full(len(targets), -1)
    for have, want in _groups(atoms, targets, partial):
        checkpoint()
        chosen[want] = have[_choose(atoms[have].positions_um, targets[want].positions_um, apart_um)]
    filled = np.flatnonzero(chosen >= 0)
    return filled, chosen[filled]


def targets_to_fill(atoms: Sites, targets: Sites, partial: bool) -> Integers:
    """Return the targets that `sort_atoms` would fill, without choosing their atoms."""
    return np.sort(np.concatenate([want for _, want in _groups(atoms, targets, partial)]))


def _groups(atoms: Sites, targets: Sites, partial: bool) -> list[tuple[Integers, Integers]]:
    """Return for each species in each plane its atoms, and the targets that they are to fill."""
    groups: list[tuple[Integers, Integers]] = []
    left = np.ones(len(targets), bool)
    while left[first := int(left.argmax())]:
        species, plane = targets.species[first], targets.planes[first]
        have = np.flatnonzero((atoms.species == species) & (atoms.planes == plane))
        want = np.flatnonzero((targets.species == species) & (targets.planes == plane))
        left[want] = False
        checkpoint()
        if len(have) < len(want):
            if not partial:
                raise _too_few(len(have), len(want), _group(atoms + targets, len(atoms) + first))
            offsets_um = targets.positions_um[want] - targets.positions_um[want].mean(axis=0)
            distances_um = np.linalg.norm(offsets_um, axis=1).round(9)
            want = want[np.argsort(distances_um, kind="stable")[: len(have)]]
        if len(want):
            groups.append((have, want))
    if not groups:
        raise _too_few(0, len(targets), "")
    return groups


def _choose(atoms_um: Floats, targets_um: Floats, apart_um: Floats | None) -> Integers:
    if apart_um is None:
        return assign(atoms_um, targets_um)
    best, *shorter = ever_shorter(atoms_um, targets_um)
    for chosen in reversed(shorter):
        starts = atoms_um.take(chosen, axis=0) / apart_um
        if not len(meeting_pairs(starts, targets_um / apart_um, 1)):
            return chosen
    return best


def _group(sites: Sites, row: int) -> str:
    species = f" of species {sites.species[row]}" * bool(sites.species.any())
    plane = f" in the plane at z = {sites.positions_um[row, 2]:g} um" * bool(sites.planes.any())
    return species + plane


def _too_few(atoms: int, targets: int, which: str) -> PlanError:
    return PlanError("too_few_atoms", f"there are {atoms} atoms for {targets} targets{which}")
