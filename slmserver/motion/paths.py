"""Assignment and straight-line trajectories."""

import math

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from slmserver.arrays import Floats


def assign(sources_um: Floats, targets_um: Floats) -> tuple[Floats, Floats]:
    """The sources that are used, and the target of each.

    Squared distance keeps the longest move short and paths apart; plain distance does neither.
    """
    sources, targets = linear_sum_assignment(cdist(sources_um, targets_um, "sqeuclidean"))
    return sources_um[sources], targets_um[targets]


def straight_lines(start_um: Floats, end_um: Floats, step_um: float) -> Floats:
    """(frames, traps, 3), with both ends. All traps leave together and arrive together."""
    steps = math.ceil(np.linalg.norm(end_um - start_um, axis=1).max() / step_um)
    return start_um + np.linspace(0, 1, steps + 1)[:, None, None] * (end_um - start_um)
