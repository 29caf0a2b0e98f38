"""Benchmark moves: the three of Huang et al., arXiv:2604.04600, and two on a lab's optics."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from slmserver.arrays import Bools, Floats
from slmserver.motion.plan import usual_step_um
from slmserver.optics import Optics

STEP_UM = 0.1  # the paper's

# For each plane's z in um: the loading array's side, spacing in um and filling.
_PLANES = {
    "2d": {0.0: (36, 5.0, 0.79)},
    "3d": {-30.0: (33, 6.0, 0.94), 0.0: (34, 5.0, 0.89), 30.0: (35, 4.0, 0.84)},
}
TASKS = (*_PLANES, "interlayer")  # the paper's, on the default optics

# The default panel, imaged onto an objective of NA 0.5: spots of 1 um in a field of 832 um.
LAB_OPTICS = Optics(wavelength_nm=813.0, focal_length_mm=17.4, beam_radius_mm=7.0)
# The loading array's side and filling, the target array's side, and the x of their centre in um,
# which keeps them clear of the zeroth order.
_LAB_ARRAYS = {"lab100": (16, 0.5, 10, 60.0), "lab1024": (44, 0.55, 32, 140.0)}
LAB_TASKS = tuple(_LAB_ARRAYS)

# The mean time of the paper's own five-iteration update, on an NVIDIA A800.
PAPER_MS = {"2d": 1.932, "3d": 4.252, "interlayer": 1.258}


class Task(NamedTuple):
    """A task is a move, given frame by frame."""

    frames_um: Floats  # (frames, traps, 3)
    amplitudes: Floats


class Shot(NamedTuple):
    """A shot is a loaded array, and the targets that it is to fill."""

    sites_um: Floats
    occupied: Bools
    targets_um: Floats


def task_optics(name: str) -> Optics:
    """Return the optics that a task is meant for."""
    return LAB_OPTICS if name in LAB_TASKS else Optics()


def make_task(name: str, seed: int = 0) -> Task:
    """Return a task. `seed` decides which sites are loaded, or the interlayer task's depths."""
    rng = np.random.default_rng(seed)
    if name in LAB_TASKS:
        sites_um, occupied, targets_um = lab_shot(name, seed)
        return _straight(*_assigned(sites_um[occupied], targets_um), usual_step_um(LAB_OPTICS))
    if name == "interlayer":
        task = _straight(*_interlayer_moves(), STEP_UM)
        return task._replace(amplitudes=rng.uniform(0.5, 1.5, len(task.amplitudes)) ** 0.5)
    moves = [
        _loaded(rng, square(side, spacing_um, z_um), filling, square(32, 5.0, z_um))
        for z_um, (side, spacing_um, filling) in _PLANES[name].items()
    ]
    start_um, end_um = np.concatenate(moves, axis=1)
    return _straight(start_um, end_um, STEP_UM)


def lab_shot(name: str, seed: int = 0) -> Shot:
    """Return a lab task's shot. Both lattices have a spacing of 5 um."""
    side, filling, target_side, centre_um = _LAB_ARRAYS[name]
    loaded = np.random.default_rng(seed).choice(side**2, round(filling * side**2), replace=False)
    sites_um, targets_um = (square(n, 5.0) + [centre_um, 0, 0] for n in (side, target_side))
    return Shot(sites_um, np.isin(np.arange(side**2), loaded), targets_um)


def field_filling_task(optics: Optics, target_side: int, seed: int = 0) -> Task:
    """Return the 2d task with another number of traps, over as much of these optics' field."""
    side = math.ceil(target_side * 36 / 32)
    spacing_um = 5.0 * 35 / (side - 1) * optics.field_of_view_um / Optics().field_of_view_um
    sites_um, targets_um = square(side, spacing_um), square(target_side, spacing_um)
    ends_um = _loaded(np.random.default_rng(seed), sites_um, 0.79, targets_um)
    return _straight(*ends_um, usual_step_um(optics))


def square(side: int, spacing_um: float, z_um: float = 0.0) -> Floats:
    """Return a centred square array, row by row."""
    row, column = np.divmod(np.arange(side**2), side)
    offsets = np.column_stack([column, row]) - (side - 1) / 2
    return np.column_stack([offsets * spacing_um, np.full(side**2, z_um)])


def _straight(start_um: Floats, end_um: Floats, step_um: float) -> Task:
    steps = math.ceil(np.linalg.norm(end_um - start_um, axis=1).max() / step_um)
    along = np.linspace(0, 1, steps + 1)[:, None, None]
    return Task(start_um + along * (end_um - start_um), np.ones(len(start_um)))


def _loaded(
    rng: np.random.Generator, sites_um: Floats, filling: float, targets_um: Floats
) -> tuple[Floats, Floats]:
    atoms = max(len(targets_um), round(filling * len(sites_um)))
    return _assigned(sites_um[rng.choice(len(sites_um), atoms, replace=False)], targets_um)


def _assigned(atoms_um: Floats, targets_um: Floats) -> tuple[Floats, Floats]:
    # A lattice has many equally good assignments. The paper's is the Hungarian method's.
    used, filled = linear_sum_assignment(cdist(atoms_um, targets_um, "sqeuclidean"))
    return atoms_um[used], targets_um[filled]


def _interlayer_moves() -> tuple[Floats, Floats]:
    """The paper gives the two offset 10 x 10 planes. Which traps move is this project's choice."""
    sites_um = np.concatenate([square(10, 5.0, -10.0), square(10, 5.0, 10.0)])
    sites_um[100:, :2] += 2.5
    shift = np.zeros(len(sites_um), int)
    shift[[11, 15, 42, 47, 73, 78]] = 100  # up
    shift[[123, 128, 151, 155, 181, 186]] = -100  # down
    shift[[2, 34, 66, 93, 106, 131, 164, 197]] = 1  # along the row
    destination = np.arange(len(sites_um)) + shift
    occupied = np.setdiff1d(np.arange(len(sites_um)), destination[shift != 0])
    return sites_um[occupied], sites_um[destination[occupied]]
