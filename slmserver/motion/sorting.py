"""Which atom fills which target."""

from dataclasses import dataclass

import numpy as np

from slmserver.arrays import Floats, Integers
from slmserver.motion.approach import closest_approach
from slmserver.motion.assignment import assign, ever_shorter
from slmserver.motion.paths import PlanError


@dataclass(frozen=True)
class Sites:
    """Atoms or targets. An atom may fill only a target of its own species and layer."""

    positions_um: Floats
    species: Integers
    layers: Integers

    @property
    def plain(self) -> bool:
        """With no species or layers to tell apart, which is the case that must be quickest."""
        return not (np.count_nonzero(self.species) or np.count_nonzero(self.layers))

    def __len__(self) -> int:
        return len(self.positions_um)

    def __getitem__(self, rows: Integers) -> "Sites":
        return Sites(self.positions_um.take(rows, axis=0), self.species[rows], self.layers[rows])

    def __add__(self, other: "Sites") -> "Sites":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Sites(*map(np.concatenate, pairs))


def in_layers(
    places_um: list[Floats], species: list[Integers | None], gap_um: float | None = None
) -> list[Sites]:
    """Sites whose layers are numbered alike. A gap in z of over `gap_um` begins a new one."""
    bottoms_um: Floats = np.empty(0)
    if gap_um is not None:
        levels_um = np.unique(np.concatenate([at_um[:, 2] for at_um in places_um]))
        bottoms_um = levels_um[1:][np.diff(levels_um) > gap_um]
    return [
        Sites(
            at_um,
            np.zeros(len(at_um), int) if kinds is None else kinds,
            bottoms_um.searchsorted(at_um[:, 2], "right"),
        )
        for at_um, kinds in zip(places_um, species, strict=True)
    ]


def sort_atoms(
    atoms: Sites, targets: Sites, partial: bool = False, apart_um: Floats | None = None
) -> tuple[Integers, Integers]:
    """The targets that get filled, in order, and the atom of each.

    With `partial`, too few atoms fill the targets nearest to the targets' centre. With `apart_um`,
    a distance in x, y and z, the longest move is cut for as long as the paths stay that far apart.
    """
    if len(atoms) >= len(targets) and apart_um is None and atoms.plain and targets.plain:
        return np.arange(len(targets)), assign(atoms.positions_um, targets.positions_um)
    chosen, left = np.full(len(targets), -1), np.ones(len(targets), bool)
    while left[first := int(left.argmax())]:
        have, want = (
            np.flatnonzero(
                (sites.species == targets.species[first]) & (sites.layers == targets.layers[first])
            )
            for sites in (atoms, targets)
        )
        left[want] = False
        if len(have) < len(want):
            if not partial:
                raise _too_few(len(have), len(want), _group(atoms + targets, len(atoms) + first))
            offsets_um = targets.positions_um[want] - targets.positions_um[want].mean(axis=0)
            distances_um = np.linalg.norm(offsets_um, axis=1).round(9)
            want = want[np.argsort(distances_um, kind="stable")[: len(have)]]
        if len(want):
            ends_um = atoms[have].positions_um, targets[want].positions_um
            chosen[want] = have[
                assign(*ends_um) if apart_um is None else _short(*ends_um, apart_um)
            ]
    filled = np.flatnonzero(chosen >= 0)
    if not len(filled):
        raise _too_few(0, len(targets), "")
    return filled, chosen[filled]


def _short(atoms_um: Floats, targets_um: Floats, apart_um: Floats) -> Integers:
    best, *shorter = ever_shorter(atoms_um, targets_um)
    for chosen in reversed(shorter):
        ends = atoms_um[chosen] / apart_um, targets_um / apart_um
        if closest_approach(*ends, moving_only=True, within=1).distance >= 1:
            return chosen
    return best


def _group(sites: Sites, row: int) -> str:
    species = f" of species {sites.species[row]}" * bool(sites.species.any())
    layer = f" in the layer at z = {sites.positions_um[row, 2]:g} um" * bool(sites.layers.any())
    return species + layer


def _too_few(atoms: int, targets: int, which: str) -> PlanError:
    return PlanError("too_few_atoms", f"there are {atoms} atoms for {targets} targets{which}")
