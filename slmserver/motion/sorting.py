"""Which atom fills which target."""

import numpy as np

from slmserver.arrays import Floats, Integers
from slmserver.motion.auction import assign
from slmserver.motion.plan import PlanError


def sort_atoms(
    atoms_um: Floats, targets_um: Floats, partial: bool = False, layer_gap_um: float | None = None
) -> tuple[Integers, Integers]:
    """The targets that get filled, in order, and the atom of each.

    With `partial`, too few atoms fill the targets nearest to the targets' centre. With
    `layer_gap_um` every atom stays in its layer; a gap in z of that size begins a new one.
    """
    depths_um = np.concatenate([atoms_um[:, 2], targets_um[:, 2]])
    levels_um = np.unique(depths_um)
    bottoms_um = levels_um[1:][np.diff(levels_um) > (layer_gap_um or np.inf)]
    atom_layers, target_layers = np.split(
        np.searchsorted(bottoms_um, depths_um, "right"), [len(atoms_um)]
    )
    chosen = np.full(len(targets_um), -1)
    for layer in np.unique(target_layers):
        atoms, targets = (
            np.flatnonzero(atom_layers == layer),
            np.flatnonzero(target_layers == layer),
        )
        if len(atoms) < len(targets):
            if not partial:
                where = f" in the layer at z = {targets_um[targets[0], 2]:g} um" * len(
                    bottoms_um[:1]
                )
                raise _too_few(len(atoms), len(targets), where)
            offsets_um = targets_um[targets] - targets_um[targets].mean(axis=0)
            distances_um = np.linalg.norm(offsets_um, axis=1).round(9)
            targets = targets[np.argsort(distances_um, kind="stable")[: len(atoms)]]
        if len(targets):
            chosen[targets] = atoms[assign(atoms_um[atoms], targets_um[targets])]
    filled = np.flatnonzero(chosen >= 0)
    if not len(filled):
        raise _too_few(0, len(targets_um), "")
    return filled, chosen[filled]


def _too_few(atoms: int, targets: int, where: str) -> PlanError:
    return PlanError("too_few_atoms", f"there are {atoms} atoms for {targets} targets{where}")
