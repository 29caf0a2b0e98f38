"""The quality of a whole move."""

from dataclasses import dataclass

import numpy as np

from slmserver.arrays import Complexes, Floats
from slmserver.solver import figures


@dataclass(frozen=True)
class Quality:
    q_min: float  # relative to the first frame
    phase_step_std_rad: float
    phase_step_max_rad: float
    uniformity_min: float
    efficiency_min: float


def move_quality(fields: Complexes, amplitudes: Floats) -> Quality:
    """From the (frames, traps) fields of a move at constant amplitudes, none of them zero."""
    steps_rad = figures.phase_steps_rad(fields[:-1], fields[1:])
    lowest = figures.lowest_intensities(fields[:-1], fields[1:])
    return Quality(
        q_min=float((lowest / np.abs(fields[0]) ** 2).min()),
        phase_step_std_rad=float(steps_rad.std()),
        phase_step_max_rad=float(np.abs(steps_rad).max()),
        uniformity_min=min(figures.uniformity(field, amplitudes) for field in fields),
        efficiency_min=min(map(figures.efficiency, fields)),
    )
