"""The three benchmark tasks of Huang et al., arXiv:2604.04600, for the default optics."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from slmserver.arrays import Floats

STEP_UM = 0.1

# For each layer: z in um, then the loading array's side, spacing in um and filling.
_LAYERS = {
    "2d": [(0.0, 36, 5.0, 0.79)],
    "3d": [(-30.0, 33, 6.0, 0.94), (0.0, 34, 5.0, 0.89), (30.0, 35, 4.0, 0.84)],
}
TASKS = (*_LAYERS, "interlayer")

# The mean time of the paper's own five-iteration update, on an NVIDIA A800.
PAPER_MS = {"2d": 1.932, "3d": 4.252, "interlayer": 1.258}


class Task(NamedTuple):
    frames_um: Floats  # (frames, traps, 3)
    amplitudes: Floats


def make_task(name: str, seed: int = 0) -> Task:
    """`seed` decides which sites are loaded, or the interlayer task's depths."""
    rng = np.random.default_rng(seed)
    if name == "interlayer":
        start_um, end_um = _interlayer_moves()
        amplitudes = rng.uniform(0.5, 1.5, len(start_um)) ** 0.5
    else:
        layers = [_sorted_layer(rng, *layer) for layer in _LAYERS[name]]
        start_um, end_um = np.concatenate(layers, axis=1)
        amplitudes = np.ones(len(start_um))
    steps = math.ceil(np.linalg.norm(end_um - start_um, axis=1).max() / STEP_UM)
    along = np.linspace(0, 1, steps + 1)[:, None, None]
    return Task(start_um + along * (end_um - start_um), amplitudes)


def square(side: int, spacing_um: float, z_um: float = 0.0) -> Floats:
    """A centred array, row by row."""
    row, column = np.divmod(np.arange(side**2), side)
    offsets = np.column_stack([column, row]) - (side - 1) / 2
    return np.column_stack([offsets * spacing_um, np.full(side**2, z_um)])


def _sorted_layer(
    rng: np.random.Generator, z_um: float, side: int, spacing_um: float, filling: float
) -> tuple[Floats, Floats]:
    targets_um = square(32, 5.0, z_um)
    atoms = max(len(targets_um), round(filling * side**2))
    loaded = rng.choice(side**2, atoms, replace=False)
    atoms_um = square(side, spacing_um, z_um)[loaded]
    # A lattice has many equally good assignments. The paper's is the Hungarian method's.
    used, filled = linear_sum_assignment(cdist(atoms_um, targets_um, "sqeuclidean"))
    return atoms_um[used], targets_um[filled]


def _interlayer_moves() -> tuple[Floats, Floats]:
    """The paper gives the two offset 10 x 10 layers. Which traps move is this project's choice."""
    sites_um = np.concatenate([square(10, 5.0, -10.0), square(10, 5.0, 10.0)])
    sites_um[100:, :2] += 2.5
    shift = np.zeros(len(sites_um), int)
    shift[[11, 15, 42, 47, 73, 78]] = 100  # up
    shift[[123, 128, 151, 155, 181, 186]] = -100  # down
    shift[[2, 34, 66, 93, 106, 131, 164, 197]] = 1  # along the row
    destination = np.arange(len(sites_um)) + shift
    occupied = np.setdiff1d(np.arange(len(sites_um)), destination[shift != 0])
    return sites_um[occupied], sites_um[destination[occupied]]
